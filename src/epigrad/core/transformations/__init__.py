"""Models made from other models: by strata, and with Erlang stages."""
