# The comparison of Kim et al. 2021 (Table 2), on fourdct's phantom. Part of the top Makefile.

KIM := $(BUILD)/ungated
# Seed and depth of breathing. The seed also decides where in a breath the scan falls.
KIM_CASES := 1-1 2-1 3-1 1-2

KIM_PATIENTS := $(KIM_CASES:%=$(KIM)/%/phantom)
kim_images = $(foreach case,$(KIM_CASES),$(patsubst %,$(KIM)/$(case)/%-$1.mha,scan still))

.PHONY: reproduce-ungated
.SECONDEXPANSION:

reproduce-ungated: $(KIM)/result.json
	@cat $(KIM)/result.md

$(KIM_PATIENTS): $(KIM)/%/phantom: $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate ungated --seed $(subst -, --depth ,$*) -q -o $@/

$(call kim_images,fbp): %-fbp.mha: $$(@D)/phantom $(SOURCES)
	$(FOURDCT) recon-fbp $</$(*F)/ --like $</truth.mha -q -o $@

$(call kim_images,corrected): %-corrected.mha: $$(@D)/phantom $(SOURCES)
	$(FOURDCT) fit-motion-model $</$(*F)/ -q | $(FOURDCT) mc-recon - --like $</truth.mha -q -o $@

$(KIM)/result.json: scripts/experiments/ungated_table.py \
		$(call kim_images,fbp) $(call kim_images,corrected)
	$(SCRIPT) $(KIM_CASES:%=$(KIM)/%)
