# Four ways to reconstruct a one-minute cone-beam scan of the phantom. Part of the top Makefile.

MINUTE := $(BUILD)/cbct-motion
MINUTE_BREATHINGS := regular irregular
MINUTE_METHODS := static gated mckinnon-bates motion-model
MINUTE_FOLDERS := $(MINUTE_BREATHINGS:%=$(MINUTE)/%)
MINUTE_IMAGES := $(foreach method,$(MINUTE_METHODS),$(MINUTE_FOLDERS:%=%/$(method).mha))

MINUTE_SCANNER := --detector 128,96 --views 440 --spacing 2,2,3

minute_regular := --irregularity 0
minute_like = --like $(@D)/phantom/truth.mha

.PHONY: reproduce-cbct-motion
.SECONDARY: $(MINUTE_IMAGES) $(foreach file,phantom bins.npz motion.npz,$(MINUTE_FOLDERS:%=%/$(file)))

reproduce-cbct-motion: $(MINUTE)/result.json
	@cat $(MINUTE)/result.md

$(MINUTE)/%/phantom: $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate cbct $(minute_$*) $(MINUTE_SCANNER) --moments 12 -o $@/

$(MINUTE)/%/static.mha: $(MINUTE)/%/phantom $(SOURCES)
	$(FOURDCT) recon-fdk $</scan/ $(minute_like) -o $@

$(MINUTE)/%/bins.npz: $(MINUTE)/%/phantom $(SOURCES)
	$(FOURDCT) sort-projections $</scan/ -o $@

$(MINUTE)/%/gated.mha: $(MINUTE)/%/bins.npz
	$(FOURDCT) recon-fdk $< $(minute_like) -o $@

$(MINUTE)/%/mckinnon-bates.mha: $(MINUTE)/%/bins.npz
	$(FOURDCT) recon-fdk $< --method mckinnon-bates $(minute_like) -o $@

$(MINUTE)/%/motion.npz: $(MINUTE)/%/phantom $(SOURCES)
	$(FOURDCT) fit-motion-model $</scan/ -o $@

$(MINUTE)/%/motion-model.mha: $(MINUTE)/%/motion.npz
	$(FOURDCT) mc-recon $< --at $(@D)/phantom/moments-time.csv $(minute_like) -o $@

$(MINUTE)/result.json: scripts/experiments/cbct_motion_table.py $(MINUTE_IMAGES)
	$(SCRIPT) $(MINUTE)
