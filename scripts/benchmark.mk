# FDK beside RTK and plastimatch. Part of the top Makefile.

.PHONY: benchmark

benchmark: $(INSTALLED)
	mkdir -p $(BUILD)/benchmark
	$(BIN)/python scripts/benchmark_fdk.py --json $(BUILD)/benchmark/result.json \
		| tee $(BUILD)/benchmark/result.md
