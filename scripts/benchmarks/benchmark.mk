# Speed and memory. Part of the top Makefile.

.PHONY: benchmark benchmark-fdk benchmark-fbp benchmark-full-size benchmark-release

# One after the other, even under make -j.
benchmark:
	$(MAKE) benchmark-fdk
	$(MAKE) benchmark-fbp
	$(MAKE) benchmark-full-size
	$(MAKE) benchmark-release

benchmark-fdk benchmark-fbp: benchmark-%: $(INSTALLED)
	mkdir -p $(BUILD)/benchmark
	$(BIN)/python -m scripts.benchmarks.$* --json $(BUILD)/benchmark/$*.json \
		| tee $(BUILD)/benchmark/$*.md

benchmark-full-size: $(INSTALLED)
	$(BIN)/python -m scripts.benchmarks.full_size $(BUILD)/benchmark/full-size

benchmark-release: $(INSTALLED)
	$(BIN)/python -m scripts.benchmarks.release $(BUILD)/benchmark/release
