# The README's benchmark, on the user's own thorax and breathing. Part of the top Makefile.
#
#   make benchmark-ct CT=thorax.mha TRACE=rpm.vxp

OWN := $(BUILD)/own-ct
SIMULATE_OPTIONS ?=
# These are names, not make's text. Recipes read them from the environment.
override CT := $(value CT)
override TRACE := $(value TRACE)
export CT TRACE SIMULATE_OPTIONS

# Each scanner, what fourdct may read of its scan, and how it is asked for the truth's moments.
OWN_SCANNERS := cine helical-sorted
OWN_FITS := cine/slices cine/phases helical-sorted/phases
own_slices = $(@D)/scan/cine/ --signal $(@D)/scan/trace.csv
own_phases = $(@D)/scan/sorted/
own_moments = $(@D)/scan/moments-$(if $(filter slices,$(*F)),time,slice).csv
own_tumour = $$(sed -n 2p $(@D)/scan/tumour.csv | cut -d, -f2-)
OWN_SCORES := $(patsubst %,$(OWN)/%.json,$(OWN_FITS) $(OWN_SCANNERS:%=%/scanner))

.PHONY: benchmark-ct own-ct-inputs

benchmark-ct: $(OWN)/result.json
	@cat $(OWN)/result.md

# It is rewritten only if the inputs have changed, which then starts everything afresh.
$(OWN)/inputs.txt: own-ct-inputs
	@test -e "$$CT" || { echo 'give CT=FILE or CT=FOLDER: one CT of a thorax' >&2; exit 2; }
	@mkdir -p $(@D)
	@now=$$(ls -lLR -- "$$CT" $${TRACE:+"$$TRACE"}; echo "$$SIMULATE_OPTIONS"); \
		test -e $@ && test "$$now" = "$$(cat $@)" || printf '%s\n' "$$now" >$@

$(OWN_SCANNERS:%=$(OWN)/%/scan): $(OWN)/%/scan: $(OWN)/inputs.txt $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate $* --anatomy="$$CT" $${TRACE:+--signal="$$TRACE"} $(SIMULATE_OPTIONS) -o $@/

$(filter $(OWN)/cine/%,$(OWN_FITS:%=$(OWN)/%.mha)) $(OWN)/cine/scanner.mha: $(OWN)/cine/scan
$(OWN)/helical-sorted/phases.mha $(OWN)/helical-sorted/scanner.mha: $(OWN)/helical-sorted/scan

$(OWN_FITS:%=$(OWN)/%.mha): $(OWN)/%.mha: $(SOURCES)
	$(FOURDCT) fit-motion-model $(own_$(*F)) -o $(@:.mha=.npz)
	$(FOURDCT) mc-recon $(@:.mha=.npz) --at $(own_moments) -o $@

$(OWN_SCANNERS:%=$(OWN)/%/scanner.mha): %.mha: scripts/experiments/repeat_phases.py
	$(SCRIPT) $(@D)/scan/sorted $(own_moments) $@

$(OWN_SCORES): %.json: %.mha $(SOURCES)
	$(FOURDCT) artifact-score $< --against $(@D)/scan/truth.mha --tumour=$(own_tumour) -o $@

$(OWN)/result.json: scripts/experiments/own_ct_table.py $(OWN_SCORES)
	$(SCRIPT) $(@D)
