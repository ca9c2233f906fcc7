# The gating study of Rit et al. 2007, on an analytic phantom. Part of the top Makefile.

RIT := $(BUILD)/gated-cbct
RIT_DETECTOR := 256,256
RIT_SEED := 0

RIT_WIDTHS := 0.05 0.1 0.2 0.3 0.4 0.5 0.6 0.7 0.8 0.9 1.0
RIT_SERIES := regular-amplitude regular-phase irregular-amplitude irregular-phase
# A window is BREATHING-MEASURE-WIDTH, about end-exhale; BREATHING-MEASURE is ten adjacent ones.
RIT_WINDOWS := $(foreach series,$(RIT_SERIES),$(RIT_WIDTHS:%=$(series)-%))
RIT_IMAGES := still $(RIT_WINDOWS) $(RIT_SERIES)
RIT_SCANS := $(patsubst %,$(RIT)/scans/%,still regular irregular)

rit_still := --depth 0 --irregularity 0
rit_regular := --irregularity 0
rit_irregular := --seed $(RIT_SEED)
rit_exhale_amplitude := 0
rit_exhale_phase := 0.5

rit_breathing = $(word 1,$(subst -, ,$*))
rit_measure = $(word 2,$(subst -, ,$*))
rit_width = $(word 3,$(subst -, ,$*))
rit_scan = $(RIT)/scans/$(rit_breathing)
rit_gate = $(if $(rit_width),--centre $(rit_exhale_$(rit_measure)) --width $(rit_width),--bins 10)
rit_truth = $(RIT)/truth/$(if $(filter $*,$(RIT_SERIES)),$*,exhale)

.PHONY: reproduce-gated-cbct
.SECONDEXPANSION:

reproduce-gated-cbct: $(addprefix $(RIT)/,result.json curves.png slices.png)
	@cat $(RIT)/result.md

$(RIT_SCANS): $(RIT)/scans/%: $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D) $(addprefix $(RIT)/,bins truth images scores)
	$(FOURDCT) simulate cbct-analytic $(rit_$*) --detector $(RIT_DETECTOR) --moments 1 -o $@/

$(patsubst %,$(RIT)/bins/%.npz,$(RIT_WINDOWS) $(RIT_SERIES)): $(RIT)/bins/%.npz: $$(rit_scan) $(SOURCES)
	$(FOURDCT) sort-projections $</scan/ --signal $</trace.csv --by $(rit_measure) $(rit_gate) -q -o $@

$(RIT)/truth/exhale: scripts/experiments/gated_cbct_truth.py $(RIT)/scans/still
	$(SCRIPT) $@

$(RIT_SERIES:%=$(RIT)/truth/%): $(RIT)/truth/%: scripts/experiments/gated_cbct_truth.py $(RIT)/bins/%.npz
	$(SCRIPT) $(RIT)/bins/$*.npz $@

$(RIT)/images/still.mha: $(RIT)/scans/still $(RIT)/truth/exhale $(SOURCES)
	$(FOURDCT) recon-fdk $</scan/ --like $(RIT)/truth/exhale/region.mha -q -o $@

$(patsubst %,$(RIT)/images/%.mha,$(RIT_WINDOWS) $(RIT_SERIES)): \
		$(RIT)/images/%.mha: $(RIT)/bins/%.npz $(RIT)/truth/exhale
	$(FOURDCT) recon-fdk $< --like $(RIT)/truth/exhale/region.mha -q -o $@

$(RIT_IMAGES:%=$(RIT)/scores/%.json): $(RIT)/scores/%.json: $(RIT)/images/%.mha $$(rit_truth)
	$(FOURDCT) artifact-score $< --against $(rit_truth)/truth.mha --mask $(rit_truth)/region.mha \
		--foreground-mask $(rit_truth)/tumour.mha -o $@

$(RIT)/result.json: scripts/experiments/gated_cbct_table.py $(RIT_IMAGES:%=$(RIT)/scores/%.json)
	$(SCRIPT) $(RIT)

$(RIT)/curves.png $(RIT)/slices.png: scripts/experiments/gated_cbct_figures.py $(RIT)/result.json
	$(SCRIPT) $(basename $(@F)) $(RIT) $@
