# Every target does its own set-up. Choose the interpreter with `make PYTHON=python3.13 ...`,
# and pass options on with `make test ARGS='-k changes'` or `make cluster ARGS='--nodes 5'`.

PYTHON ?= python3
# Many tests wait for a timeout or a restart, so more workers than cores pay.
WORKERS ?= 3
# The newest Python that every dependency has wheels for.
NEWEST ?= python3.14
BIN := .venv/bin
NODE_TESTS := tests/clients/node
BROWSER_TESTS := tests/dashboard/browser
DEPLOY_TESTS := tests/chaos tests/packaging
UPGRADE_TESTS := tests/upgrade
QUICK_TESTS := tests/packaging/test_dependencies.py

.PHONY: help cluster run test test-clients test-browser test-deploy test-upgrade test-newest test-lowest simulate chaos bench lint format clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' Makefile

cluster: .venv/.product ## Run three nodes, etcd and a balancer on port 5984
	@exec $(BIN)/couchring dev --nodes 3 $(ARGS)

run: .venv/.product ## Run one node on port 5984, with no etcd
	@exec $(BIN)/couchring serve --data data/single $(ARGS)

test: .venv/.tools ## Run the tests that need only Python
	$(BIN)/python -m compileall -q couchring
	$(BIN)/pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder $(addprefix --ignore=,$(NODE_TESTS) $(BROWSER_TESTS) $(DEPLOY_TESTS) $(UPGRADE_TESTS)) $(ARGS)

test-clients: .venv/.tools $(NODE_TESTS)/node_modules/.package-lock.json ## Run the tests that need Node
	$(BIN)/pytest $(NODE_TESTS) $(ARGS)

test-browser: .venv/.tools ## Run the dashboard's tests, which need Chromium
	$(BIN)/pytest $(BROWSER_TESTS) $(ARGS)

test-deploy: .venv/.tools ## Run the tests that need HAProxy, nftables, SeaweedFS, promtool, etcdctl, git, libleveldb-dev and the package index
	$(BIN)/pytest $(DEPLOY_TESTS) $(ARGS)
	$(BIN)/python -m tests.chaos --minutes 0 --storm 6 --seed 1

test-upgrade: .venv/.tools ## Upgrade a cluster from each release, which needs git and the whole history
	$(BIN)/pytest $(UPGRADE_TESTS) $(ARGS)

# These two get no dependency but those that the package declares, and pytest.
test-newest: .venv/.tools ## Use each library once on the newest Python, which NEWEST names
	$(NEWEST) -m venv --clear --without-pip .venv/newest
	$(BIN)/pip --python .venv/newest/bin/python install --quiet --no-compile --editable . pytest
	.venv/newest/bin/pytest $(QUICK_TESTS) $(ARGS)

test-lowest: .venv/.tools ## Use each library once in the lowest version that pyproject.toml allows
	$(BIN)/python -m venv --clear --without-pip .venv/lowest
	$(BIN)/python tests/packaging/lowest.py > .venv/lowest/constraints.txt
	$(BIN)/pip --python .venv/lowest/bin/python install --quiet --no-compile --constraint .venv/lowest/constraints.txt --editable . pytest
	.venv/lowest/bin/pytest $(QUICK_TESTS) $(ARGS)

simulate: .venv/.tools ## Run simulated clusters under faults, for many seeds
	$(BIN)/python -m tests.simulation $(ARGS)

chaos: .venv/.tools ## Run a real cluster under real faults for 30 minutes, on a network of its own
	$(BIN)/python -m tests.chaos $(ARGS)

bench: .venv/.tools ## Measure eleven workloads; ARGS='--vs URL' compares with a CouchDB
	$(BIN)/python -m benchmarks.compare $(ARGS)

lint: .venv/.tools ## Check style, types and the order of imports between packages
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.tools ## Mend what `make lint` can mend
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

clean: ## Remove what set-up installed; data/ stays
	rm -rf .venv $(NODE_TESTS)/node_modules

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"couchring needs Python 3.11 or later. Name one: make PYTHON=python3.11 $(MAKECMDGOALS)")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[etcd]'
	@touch $@

.venv/.tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[etcd,dev]'
	@touch $@ .venv/.product

$(NODE_TESTS)/node_modules/.package-lock.json: $(NODE_TESTS)/package-lock.json
	cd $(NODE_TESTS) && npm ci --ignore-scripts
