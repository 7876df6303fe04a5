PYTHON ?= python3
BIN := .venv/bin
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo check test lint broker monitoring accuracy faults bench

demo: .venv/.installed
	$(BIN)/batchmon demo $(ARGS)

check: lint
	$(BIN)/pytest -q -n 3 --dist loadfile -m "not server" $(ARGS)

# Most tests spend their time waiting for Kafka, so there are more workers than cores.
test: .venv/.installed-dev
	$(BIN)/pytest -n 6 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

broker:
	$(PYTHON) deploy/broker/local.py

monitoring: .venv/.installed-dev
	$(BIN)/python -m deploy.monitoring.build

accuracy: .venv/.installed .cache/rival/.installed
	$(BIN)/python -m benchmarks.plant_life --rival-python .cache/rival/bin/python
	$(BIN)/python -m benchmarks.running
	$(BIN)/python -m benchmarks.cases
	$(BIN)/python -m benchmarks.products recipes changes polisher severity
	$(BIN)/python -m benchmarks.ablation
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.detection $(ARGS)
	$(BIN)/python -m benchmarks.alternatives $(ARGS)

faults: .venv/.installed-dev
	$(BIN)/python -m benchmarks.faults $(ARGS)

bench: .venv/.installed-dev .cache/peers/.installed
	$(BIN)/python -m benchmarks.speed --peer-python .cache/peers/bin/python $(ARGS)
	$(BIN)/python -m benchmarks.method_speed
	$(BIN)/python -m benchmarks.products costs

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ .venv/.installed

# Quix Streams pins its own confluent-kafka, and aeon its own Numba, so they live apart.
.cache/%/.installed: benchmarks/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -r $<
	touch $@
