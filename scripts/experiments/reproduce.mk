# Every experiment, and one page on them all. Part of the top Makefile.

include scripts/experiments/slice-registration.mk
include scripts/experiments/cbct-motion.mk
include scripts/experiments/motion-model.mk
include scripts/experiments/ungated.mk
include scripts/experiments/spiral-binning.mk
include scripts/experiments/gated-cbct.mk

# The longest single steps come first, so that no core idles at the end.
EXPERIMENTS := $(XU) $(MINUTE) $(HUANG) $(KIM) $(WERNER) $(RIT)
JOBS := 2

.PHONY: reproduce

# Jobs share the cores, so idle threads must not spin.
reproduce:
	OMP_WAIT_POLICY=passive $(MAKE) --jobs $(JOBS) $(BUILD)/reproduce.md
	@echo 'The page is $(BUILD)/reproduce.md'

$(BUILD)/reproduce.md: scripts/experiments/reproduce_page.py $(EXPERIMENTS:%=%/result.json) \
		$(RIT)/curves.png $(RIT)/slices.png
	$(SCRIPT) $(BUILD)
