PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := core envs offline_data agents evaluation cli
EXTRAS := rl,minari,cluster,tables,icu-sepsis,dev
# A recipe that makes an environment starts with this.
CHECK_PYTHON = @$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
	|| { echo 'stagewise needs Python 3.11 or later. Name one, as in make install PYTHON=python3.11.'; exit 1; }

.PHONY: always install demo test lint test-newest test-kernels test-gpu test-oldest speed leaderboard results pages site docs

install: $(VENV)/.installed

# A torch that the environment has already is kept. TORCH= gives pip's arguments for another, and
# TORCH=system takes that of $(PYTHON).
$(VENV)/.installed: pyproject.toml constraints.txt $(if $(TORCH),always)
	$(CHECK_PYTHON)
	$(PYTHON) -m venv $(if $(filter system,$(TORCH))$(wildcard $(VENV)/.system),--system-site-packages) $(VENV)
ifeq ($(TORCH),system)
	$(PYTHON) -c "import torch"
	touch $(VENV)/.system
else ifneq ($(TORCH),)
	$(BIN)/pip install --quiet --upgrade $(TORCH)
else
	$(BIN)/pip show torch >/dev/null 2>&1 || $(BIN)/pip install --quiet -c constraints.txt torch \
		|| { echo 'The pinned torch cannot be installed here. Try make install TORCH=torch.'; exit 1; }
endif
	grep -v '^torch==' constraints.txt > $(VENV)/constraints.txt
	$(BIN)/pip install --quiet -c $(VENV)/constraints.txt -e ".[$(EXTRAS)]"
	touch $@

demo: install
	$(BIN)/stagewise benchmark --suite demo --jobs 2

# Many tests start a process, which would compile the source again where Python writes no bytecode.
test: install
	$(BIN)/python -m compileall -q root $(SOURCES)
	$(BIN)/pytest -n 2 --dist worksteal

# Type checkers and editors do not follow the folder mapping in pyproject.toml, so give them links.
.typing: Makefile
	rm -rf $@
	mkdir -p $@/stagewise
	$(foreach folder,$(SOURCES),ln -s ../../$(folder) $@/stagewise/$(folder);)
	ln -s $(addprefix ../../,$(wildcard root/*.py)) $@/stagewise

lint: install .typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p stagewise
	$(BIN)/python .ci/check_imports.py

# d3rlpy pins Gymnasium 1.0.0, so the newest release goes in a folder that shadows it. TorchRL and
# Tianshou go there too, with only what they import, since their own pins would replace ours.
NEWEST := gymnasium array-api-compat torchrl==0.15.0 tensordict==0.15.7 pyvers==0.2.3 hoptorch==0.1.4 \
	tianshou==2.1.0 deepdiff==7.0.1 ordered-set overrides numba==0.68.1 llvmlite==0.50.0 \
	pettingzoo sensai-utils tensorboard protobuf absl-py
test-newest: install
	rm -rf $(VENV)/newest
	$(BIN)/pip install --quiet --no-deps --no-compile --target $(VENV)/newest $(NEWEST)
	STAGEWISE_NEWEST_GYMNASIUM="$(abspath $(VENV)/newest)" $(BIN)/pytest tests/test_newest_gymnasium.py
	PYTHONPATH="$(abspath $(VENV)/newest)" $(BIN)/pytest -n 2 --dist worksteal \
		tests/test_newest_libraries.py tests/envs

# NVIDIA's assembler builds every GPU kernel for two cards, and none may spill. It needs no card.
# K= keeps to some tests, as in K=sepsis.
NVCC := $(VENV)/nvcc-13.0.88
$(NVCC)/.installed: | install
	$(BIN)/pip install --quiet --no-deps --upgrade --target $(NVCC) nvidia-cuda-$(subst -,==,$(notdir $(NVCC)))
	mkdir -p $(@D) && touch $@

test-kernels: install $(NVCC)/.installed
	PATH="$(abspath $(NVCC))/nvidia/cu13/bin:$$PATH" \
		$(BIN)/pytest -n 2 tests/gpu/test_machine_code.py $(if $(K),-k "$(K)")

# All that needs a CUDA GPU, and then its speed.
test-gpu: install
	$(BIN)/python -m stagewise doctor --device cuda
	$(BIN)/python -m pytest -n auto --maxprocesses 8 tests/gpu/test_on_a_card.py
	$(BIN)/python benchmarks/speed.py gpu

# Every lower bound in pyproject.toml at once. It downloads a second torch, so CI leaves it out.
# Old libraries use what their own newest dependencies deprecate, so here that is no error.
test-oldest:
	$(CHECK_PYTHON)
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/oldest.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/oldest.txt -e ".[$(EXTRAS)]"
	.venv-oldest/bin/pytest -n 2 --dist worksteal -W default::DeprecationWarning

speed: install
	$(BIN)/python benchmarks/speed.py

# The built-in agents' runs on `core` or another SUITE, which ship with the package.
leaderboard: install
	$(BIN)/python benchmarks/leaderboard.py --suite $(or $(SUITE),core) $(if $(CHANGED),--changed $(CHANGED))

# Runs whatever results/ lacks, then writes every table and picture of results in the manual.
results: install
	$(BIN)/python benchmarks/manual.py

# The API reference and the problems' pages, from the docstrings.
pages: install
	$(BIN)/python docs/_tools/pages.py

# The searchable site, in build/site. A broken link or anchor is an error.
site: install
	$(BIN)/pip install --quiet -c $(VENV)/constraints.txt sphinx myst-parser furo
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/_tools . build/site

docs: pages
	$(MAKE) site
