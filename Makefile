PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: all test validate lint report bench bench-large pins clean

all: $(INSTALLED)
	$(BIN)/snakemake

test: $(INSTALLED)
	$(BIN)/pytest -n auto

validate: $(INSTALLED)
	$(BIN)/snakemake validation

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile rules
	$(BIN)/snakemake --lint

report: all
	$(BIN)/snakemake --report report.html

bench: $(INSTALLED)
	$(BIN)/python benchmarks/run.py

bench-large: $(INSTALLED)
	$(BIN)/python benchmarks/run.py large

pins: $(INSTALLED)
	$(BIN)/uv pip compile pyproject.toml --all-extras --group dev --universal --python-version 3.11 --no-header \
		--no-annotate --quiet -o envs/requirements.txt
	$(BIN)/python .ci/conda_environment.py > envs/jointmap.yaml

clean:
	rm -rf results logs .snakemake figures/*.pdf report.html benchmarks/.work

# Without compiled bytecode, every start would cost seconds more.
$(INSTALLED): pyproject.toml envs/requirements.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jointmap needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode -r envs/requirements.txt -e .
	touch $@
