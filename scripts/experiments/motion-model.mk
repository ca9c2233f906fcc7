# The comparison of Huang et al. 2024 (Table 1), on fourdct's phantom. Part of the top Makefile.

HUANG := $(BUILD)/motion-model
HUANG_PHANTOM := $(HUANG)/phantom
HUANG_FITS := groupwise driven free optimised
HUANG_SCORES := $(patsubst %,$(HUANG)/%.json,sorted $(HUANG_FITS))

# What each method may read, and how it is asked for the moments of the truth.
huang_groupwise := $(HUANG_PHANTOM)/sorted/
huang_driven := $(HUANG_PHANTOM)/cine/ --signal $(HUANG_PHANTOM)/trace.csv
huang_free := $(HUANG_PHANTOM)/cine/
huang_optimised := $(huang_driven)
huang_moments = $(HUANG_PHANTOM)/moments-$(if $(filter groupwise,$*),slice,time).csv
huang_tumour = $$(sed -n 2p $(HUANG_PHANTOM)/tumour.csv | cut -d, -f2-)

.PHONY: reproduce-motion-model

reproduce-motion-model: $(HUANG)/result.json
	@cat $(HUANG)/result.md

$(HUANG_PHANTOM): $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate -o $@/

$(HUANG_FITS:%=$(HUANG)/%.npz): $(HUANG)/%.npz: $(HUANG_PHANTOM) $(SOURCES)
	$(FOURDCT) fit-motion-model $(huang_$*) --method $* -o $@

$(HUANG_FITS:%=$(HUANG)/%.mha): $(HUANG)/%.mha: $(HUANG)/%.npz
	$(FOURDCT) mc-recon $< --at $(huang_moments) --like $(HUANG_PHANTOM)/truth.mha -o $@

$(HUANG)/sorted.mha: scripts/experiments/repeat_phases.py $(HUANG_PHANTOM)
	$(SCRIPT) $(HUANG_PHANTOM)/sorted $(HUANG_PHANTOM)/moments-slice.csv $@

$(HUANG_SCORES): %.json: %.mha $(SOURCES)
	$(FOURDCT) artifact-score $< --against $(HUANG_PHANTOM)/truth.mha --tumour=$(huang_tumour) -o $@

$(HUANG)/result.json: scripts/experiments/motion_model_table.py $(HUANG_SCORES)
	$(SCRIPT) $(@D)
