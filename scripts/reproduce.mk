# Every experiment, and one page on them all. Part of the top Makefile.

include scripts/slice-registration.mk
include scripts/cbct-motion.mk
include scripts/motion-model.mk
include scripts/ungated.mk
include scripts/spiral-binning.mk
include scripts/gated-cbct.mk

# The longest single steps come first, so that no core idles at the end.
EXPERIMENTS := $(XU) $(MINUTE) $(HUANG) $(KIM) $(WERNER) $(RIT)
JOBS := 2

.PHONY: reproduce

# Jobs share the cores, so idle threads must not spin.
reproduce:
	OMP_WAIT_POLICY=passive $(MAKE) --jobs $(JOBS) $(BUILD)/reproduce.md
	@echo 'The page is $(BUILD)/reproduce.md'

$(BUILD)/reproduce.md: scripts/reproduce_page.py $(EXPERIMENTS:%=%/result.json) \
		$(RIT)/curves.png $(RIT)/slices.png
	$(BIN)/python $< $(BUILD)
