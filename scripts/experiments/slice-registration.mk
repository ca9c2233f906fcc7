# The experiments of Xu et al. 2006, on fourdct's phantom. Part of the top Makefile.

XU := $(BUILD)/slice-registration

.PHONY: reproduce-slice-registration

reproduce-slice-registration: $(XU)/result.json
	@cat $(XU)/result.md

$(XU)/result.json: scripts/experiments/slice_registration_table.py scripts/experiments/known_deformation.py $(SOURCES) \
		| $(INSTALLED)
	mkdir -p $(@D)
	OPENBLAS_NUM_THREADS=1 $(SCRIPT) $(@D)
