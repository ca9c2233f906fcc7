# Reconstruction beside its peers. Part of the top Makefile.

.PHONY: benchmark benchmark-fdk benchmark-fbp

# One after the other, even under make -j.
benchmark:
	$(MAKE) benchmark-fdk
	$(MAKE) benchmark-fbp

benchmark-fdk benchmark-fbp: benchmark-%: $(INSTALLED)
	mkdir -p $(BUILD)/benchmark
	$(BIN)/python scripts/benchmark_$*.py --json $(BUILD)/benchmark/$*.json \
		| tee $(BUILD)/benchmark/$*.md
