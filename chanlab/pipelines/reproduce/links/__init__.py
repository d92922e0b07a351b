"""The papers' coded links, on the models that a reproduction has fitted. One module a paper."""
