"""The jobs: each joins the radio code to the infrastructure for one command."""
