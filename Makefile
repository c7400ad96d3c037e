# Each target sets up what it needs in .venv. Most need only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
# The PyTorch that the tests and the manual's figures use.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test quick lint calibration device-test compose-test windows-test install-test lowest stubs clean

demo: $(VENV)/.lab
	$(BIN)/cordp demo --dataset digits --expected-dropout-rate 0.002 --absent 90 --dropouts 3 --max-colluders 10 --estimator unbiased

test: lint
	$(BIN)/pytest -q -n 2

quick: lint
	$(BIN)/pytest -q -n 2 -m 'not slow'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every statistic against R's, in hard situations. Needs r-base-core, r-cran-survival and r-cran-sandwich.
# SITUATIONS picks some by name.
calibration: $(VENV)/.dev
	$(BIN)/python tests/calibration --workers 2 $(SITUATIONS); noisy=$$?; \
	$(BIN)/python tests/calibration --exact --workers 2 $(SITUATIONS) && exit $$noisy

# The JavaScript client, by itself and then with a server and a browser. Needs Node 20+, Chromium and nginx.
device-test: $(VENV)/.dev
	cd client/js && npm install --no-audit --no-fund && npm run lint && npm run types && npm test
	$(BIN)/pytest -q tests/devices

# Uses the Docker at hand, or as root on Debian sets up a private engine.
compose-test:
	$(PYTHON) tests/compose/run.py

# Sites and a trustee on Windows' Python, under Wine. It says what to install if a tool is missing.
windows-test: $(VENV)/.lab
	$(BIN)/pip install -q uv
	$(BIN)/python tests/windows/run.py

# The wheel, then the last commit by its git URL, each in a new environment outside the checkout.
install-test:
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; cd "$$work"; \
	$(PYTHON) -m venv builder; builder/bin/pip wheel -q --no-deps '$(CURDIR)'; \
	for source in "file://$$work/$$(echo cordp-*.whl)" 'git+file://localhost$(CURDIR)'; do \
		$(PYTHON) -m venv --clear user; \
		user/bin/pip install -q "cordp[torch] @ $$source" '$(TORCH)'; \
		user/bin/python -I '$(CURDIR)/tests/installed.py'; \
	done

# The quick tests, on the oldest dependencies that pyproject.toml allows. Those need Python 3.11.
lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) tests/lowest.py > $(VENV)-lowest/requirements.txt
	$(VENV)-lowest/bin/pip install -q -e . -r $(VENV)-lowest/requirements.txt
	$(VENV)-lowest/bin/pytest -q -n 2 -m 'not slow'

# Stubs from this version load on every protobuf and grpcio that cordp allows.
stubs:
	$(PYTHON) -m venv $(VENV)-protoc
	$(VENV)-protoc/bin/pip install -q grpcio-tools==1.70.0
	$(VENV)-protoc/bin/python -m grpc_tools.protoc -Icordp_common/transport/rpc=proto \
		--python_out=common --pyi_out=common --grpc_python_out=common proto/cordp.proto proto/hub.proto

clean:
	rm -rf $(VENV) $(VENV)-protoc $(VENV)-lowest .venv-windows client/js/node_modules

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cordp needs Python 3.11+: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.lab: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[lab]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev,flower,torch]' '$(TORCH)'
	touch $@
