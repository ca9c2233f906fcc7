# The comparison of Werner et al. 2017 (Table 1), on fourdct's phantom. Part of the top Makefile.

WERNER := $(BUILD)/spiral-binning
# Each seed is a patient with an irregular trace of their own.
WERNER_SEEDS := 1 2 3 4 5 6 7 8
# The paper's pitch and turn time, which are the defaults, with few enough rays to be quick.
WERNER_SCANNER := --spacing 3 --detector 160,8 --turn-views 200

WERNER_PATIENTS := $(WERNER_SEEDS:%=$(WERNER)/%/phantom)
werner_files = $(foreach seed,$(WERNER_SEEDS),$(patsubst %,$(WERNER)/$(seed)/%,$1))
WERNER_IMAGES := $(call werner_files,$(addsuffix .mha,phase local-amplitude reference least-artifacts))

werner_phase := sort-projections --by phase
werner_local-amplitude := sort-projections --by local-amplitude
werner_reference := bin-reference
werner_least-artifacts := bin-reference

.PHONY: reproduce-spiral-binning
.SECONDEXPANSION:

reproduce-spiral-binning: $(WERNER)/result.json
	@cat $(WERNER)/result.md

$(WERNER_PATIENTS): $(WERNER)/%/phantom: $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate spiral --seed $* $(WERNER_SCANNER) --moments 40 -q -o $@/

$(WERNER_IMAGES): %.mha: $$(@D)/phantom $(SOURCES)
	$(FOURDCT) $(werner_$(*F)) $</scan/ --signal $</trace.csv -q | \
		$(FOURDCT) recon-fbp - $(filter --least-artifacts,--$(*F)) --like $</truth.mha -q -o $@

$(WERNER)/result.json: scripts/experiments/spiral_binning_table.py $(WERNER_IMAGES)
	$(SCRIPT) $(WERNER_SEEDS:%=$(WERNER)/%)
