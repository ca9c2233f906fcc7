# The two experiments of Kim et al. 2021, and free breathing. Part of the top Makefile.

KIM := $(BUILD)/ungated
# In mm a turn. The still one is the twin of the others.
KIM_FOAMS := $(patsubst %,$(KIM)/foam-%,0 3.6 7.1 10.7)
KIM_SCANS := $(KIM_FOAMS:%=%/scan) \
	$(foreach case,heart breathing,$(KIM)/$(case)/scan $(KIM)/$(case)/still)

.PHONY: reproduce-ungated
.SECONDEXPANSION:

reproduce-ungated: $(KIM)/result.json
	@cat $(KIM)/result.md

$(KIM_FOAMS:%=%/phantom): $(KIM)/foam-%/phantom: scripts/experiments/ungated_foam.py \
		$(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(SCRIPT) $* $@

$(KIM)/heart/phantom: scripts/experiments/ungated_heart.py $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(SCRIPT) $@

$(KIM)/breathing/phantom: $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate ungated --seed 1 -q -o $@/

$(KIM_SCANS:%=%-fbp.mha): %-fbp.mha: $$(@D)/phantom $(SOURCES)
	$(FOURDCT) recon-fbp $</$(*F)/ --like $</truth.mha -q -o $@

$(KIM_SCANS:%=%.npz): %.npz: $$(@D)/phantom $(SOURCES)
	$(FOURDCT) fit-motion-model $</$(*F)/ -q -o $@

$(KIM_SCANS:%=%-corrected.mha): %-corrected.mha: %.npz
	$(FOURDCT) mc-recon $< --like $(@D)/phantom/truth.mha -q -o $@

$(KIM)/result.json: scripts/experiments/ungated_table.py \
		$(KIM_SCANS:%=%-fbp.mha) $(KIM_SCANS:%=%-corrected.mha)
	$(SCRIPT) $(KIM)
