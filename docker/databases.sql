-- One database for each store, since their migration tables would clash.
CREATE DATABASE catalog;
CREATE DATABASE optuna;
CREATE DATABASE mlflow;
