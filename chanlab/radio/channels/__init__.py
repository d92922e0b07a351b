"""The channel models. Each has its scenario keys, its simulation and its limit in one file.

`base` says what a model provides, and `radio.channel_spec` lists the models: `tdl`, `cdl`, `cell`
and `imported`. The other modules are the parts that they are built from.

Reading a scenario imports every model. Sionna and PyTorch take seconds to import, so a model
imports them inside the functions that simulate.
"""
