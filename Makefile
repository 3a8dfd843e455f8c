# Each target makes the environment it needs; see scripts/environment.
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
export MPLBACKEND = Agg

.PHONY: demo test lint bench notebooks clean

demo:
	@python=$$(scripts/environment any) && "$${python%/*}/mpiexec" -n 2 "$$python" demos/blocks.py

test:
	@scripts/test

lint:
	@python=$$(scripts/environment any test lint) && PATH="$${python%/*}:$$PATH" && \
	ruff check . && ruff format --check . && mypy && lint-imports && hadolint docker/Dockerfile

bench:
	@benchmarks/run

notebooks:
	@"$$(scripts/environment any test)" scripts/notebooks.py

clean:
	rm -rf .venv-real .venv-complex build dist *.egg-info
