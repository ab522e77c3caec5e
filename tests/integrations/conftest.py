# GluonTS and fev need older pandas and datasets, and sktime's own checks are slow. `make test-adapters` names this
# folder, and nothing in it skips.
collect_ignore = ["libraries"]
