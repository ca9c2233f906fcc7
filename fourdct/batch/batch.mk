# Cleans every patient's 4D CT in a folder, and sums up in summary.csv and index.html:
#
#   make -f scripts/batch.mk -j2 -k PATIENTS=patients RESULTS=results
#   make -f scripts/batch.mk slurm PATIENTS=patients RESULTS=results THREADS=4
#
# `fourdct batch` runs it too, and scripts/batch.mk is a link to it. docs/batch.md says more.

SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c
.SUFFIXES:
.DELETE_ON_ERROR:

PYTHON ?= python3
FOURDCT ?= $(PYTHON) -m fourdct
THREADS ?= 1
FIT_OPTIONS ?=
RECON_OPTIONS ?=
TRACE_OPTIONS ?=
TARGET_OPTIONS ?=
SBATCH_OPTIONS ?= --mem=8G --time=1:00:00

# These are names, not make's text: a $ in them is a $. Recipes read them from the environment.
override PATIENTS := $(value PATIENTS)
override RESULTS := $(or $(value RESULTS),results)
override TRACE := $(value TRACE)
override STRUCTURE := $(value STRUCTURE)
override ROI := $(value ROI)
# What comes from the environment has been through make once already, or was never meant for it.
PASSED_ON := PYTHON FOURDCT FIT_OPTIONS RECON_OPTIONS TRACE_OPTIONS TARGET_OPTIONS SBATCH_OPTIONS
$(foreach v,$(PASSED_ON),$(if $(filter environment,$(origin $v)),$(eval $v := $$(value $v))))
quoted = '$(subst ','\'',$1)'
BATCH_MK := $(wordlist 1,999,$(value MAKEFILE_LIST))
STEP = $(PYTHON) -m fourdct.batch
export $(PASSED_ON) THREADS PATIENTS RESULTS TRACE STRUCTURE ROI BATCH_MK

# make sees each patient by a plain name only, whatever the folder is called.
IDS := $(shell $(STEP) list $(call quoted,$(PATIENTS)) $(call quoted,$(RESULTS)))
ifeq ($(IDS),)
$(error nothing was run)
endif

each = $(IDS:%=$(RESULTS)/%/$1)
SCAN = "$$(tail -n +2 $(@D)/source.txt)"
SIGNAL = $(if $(TRACE),--signal $(SCAN)"$$TRACE") $(TRACE_OPTIONS)
IF_SORTED = grep -q '"kind": "image"' $(@D)/scan.json
# A step's messages go to its log, whose last line tells the summary of a failure.
run = echo '$*: $(@F)'; $(FOURDCT) $1 --threads $(THREADS) 2>$@.log \
	|| { status=$$?; echo "exit status $$status" >>$@.log; echo '$*: failed; see $@.log' >&2; exit 1; }

.PHONY: all patients summary slurm task FORCE

# The summary must be made even if some patients fail, so it cannot depend on them.
all:
	@$(MAKE) --no-print-directory --keep-going -f "$$BATCH_MK" patients || true
	@$(SUM_UP)

patients: $(call each,report.html)

SUM_UP = $(STEP) summary "$$PATIENTS" $(RESULTS)
summary:
	@$(SUM_UP)

# Each step follows the one before, in the order of STEPS in summary.py. The first is
# rewritten only when the patient's files, or the options, have changed.
$(call each,source.txt): $(RESULTS)/%/source.txt: FORCE
	@$(STEP) stamp "$$PATIENTS" $(RESULTS) $*

$(call each,scan.json): $(RESULTS)/%/scan.json: $(RESULTS)/%/source.txt
	@$(call run,info $(SCAN) --json -o $@)

# Cine slices and raw data are no image yet, so there is nothing to score or show as "before".
$(call each,before.json): $(RESULTS)/%/before.json: $(RESULTS)/%/scan.json
	@if $(IF_SORTED); then $(call run,artifact-score $(SCAN) -o $@); else echo {} >$@; fi

$(call each,motion.npz): $(RESULTS)/%/motion.npz: $(RESULTS)/%/before.json
	@$(call run,fit-motion-model $(SCAN) $(SIGNAL) $(FIT_OPTIONS) -o $@)

$(call each,motion.json): $(RESULTS)/%/motion.json: $(RESULTS)/%/motion.npz
	@$(call run,info $< --json -o $@)

$(call each,clean): $(RESULTS)/%/clean: $(RESULTS)/%/motion.json
	@$(call run,mc-recon $(@D)/motion.npz $(RECON_OPTIONS) --report $(@D)/breath.json -o $@/)

$(call each,after.json): $(RESULTS)/%/after.json: $(RESULTS)/%/clean
	@$(call run,artifact-score $< -o $@)

$(call each,target.txt): $(RESULTS)/%/target.txt: FORCE
	@$(STEP) options "$$PATIENTS" $(RESULTS) $*

# A patient with no structure gets an empty table. A bad structure does not hold up the report.
RTSTRUCT_UID := 1.2.840.10008.5.1.4.1.1.481.3
$(call each,target.csv): $(RESULTS)/%/target.csv: $(RESULTS)/%/clean $(RESULTS)/%/target.txt
	@rm -rf $@ $@.log $(@D)/itv; words=(); \
	if [[ $$STRUCTURE ]] || grep -RqsaF $(RTSTRUCT_UID) $(SCAN); then \
		$(STEP) target "$$PATIENTS" $* >$@.words 2>$@.log \
			|| { echo 'exit status 1' >>$@.log; exit 0; }; \
		while IFS= read -rd '' word; do words+=("$$word"); done <$@.words; rm $@.words; \
	fi; \
	if [[ -z $${words-} ]]; then : >$@; exit 0; fi; \
	($(call run,itv $(@D)/motion.npz "$${words[@]}" --ct $< $(TARGET_OPTIONS) --report $@ \
		-o $(@D)/itv/)) || true

$(call each,report.html): $(RESULTS)/%/report.html: $(RESULTS)/%/after.json | $(RESULTS)/%/target.csv
	@shown=(--motion $(@D)/motion.npz); if $(IF_SORTED); then shown+=(--before $(SCAN)); fi; \
	$(call run,report $(@D)/clean "$${shown[@]}" $(SIGNAL) -o $@)

# A task for each patient, and then the summary. The jobs inherit the variables exported above.
SUBMIT = env -u MAKEFLAGS sbatch --parsable --export=ALL $(SBATCH_OPTIONS)
slurm: export SUBMITTED := $(IDS)
slurm:
	@mkdir -p $(RESULTS)
	@array=$$($(SUBMIT) --job-name=fourdct --array=1-$(words $(IDS)) --cpus-per-task=$(THREADS) \
		--output=$(RESULTS)/slurm-%A-%a.log --wrap='make -f "$$BATCH_MK" task'); \
	last=$$($(SUBMIT) --job-name=fourdct-summary --dependency=afterany:$${array%%;*} \
		--output=$(RESULTS)/slurm-%j.log --wrap='make -f "$$BATCH_MK" summary'); \
	echo "job $$array cleans $(words $(IDS)) patients, and job $$last then sums up"

# By the list as it was submitted, since patients may be added while the tasks wait.
MINE = $(and $(SUBMITTED),$(SLURM_ARRAY_TASK_ID),$(word $(SLURM_ARRAY_TASK_ID),$(SUBMITTED)))
task: $(MINE:%=$(RESULTS)/%/report.html)
	@$(if $(MINE),,$(error task is for the jobs that `make slurm` submits))
