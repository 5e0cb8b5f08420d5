"""The Schaefer model as a user would write it, with public names alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import ccda_dask as ccda


@ccda.self_contained(one_kernel=True)
class OutsideSchaefer(ccda.LikelihoodModel):
    name = "outside"
    pad_years = 48
    quantity_axes = {"biomass_series": ("year",)}  # noqa: RUF012

    def parameters(self, data):
        k = 2 * data["catch"].sum()
        return {
            "r": ccda.Parameter(0.2, lower=0, upper=2),
            "k": ccda.Parameter(k, lower=0),
            "q": ccda.Parameter(np.nanmean(data["index"]) / k, lower=0),
            "sigma": ccda.Parameter(0.25, lower=0),
        }

    def biomass(self, p, data):
        def year(now, inputs):
            catch, is_year = inputs
            later = now + p["r"] * now * (1 - now / p["k"]) - catch
            return jnp.where(is_year, jnp.where(later > 0, later, jnp.nan), now), now

        return jax.lax.scan(jax.checkpoint(year), p["k"], (data["catch"], data["is_year"] > 0))

    def nll(self, p, data):
        last, series = self.biomass(p, data)
        log_q = jnp.where(last > 0, jnp.log(p["q"]), jnp.nan)
        return ccda.Normal(ccda.log(data["index"]), ccda.log(series) + log_q, p["sigma"])

    def quantities(self, p, data):
        (last, series), umsy = self.biomass(p, data), p["r"] / 2
        return {
            "ofl": umsy * last,
            "umsy": umsy,
            "biomass": last,
            "b_bmsy": 2 * last / p["k"],
            "u_umsy": data["catch"][-1] / series[-1] / umsy,
            "r": p["r"],
            "k": p["k"],
            "biomass_series": series,
        }

    def simulate(self, fit, data, rng):
        p, series = fit.parameters, fit.quantities["biomass_series"]
        return {"index": p["q"] * series * np.exp(p["sigma"] * rng.standard_normal(series.size))}

    def specify(self, data):
        return dataclasses.replace(super().specify(data), dynamics="production")
