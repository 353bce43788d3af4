"""The forms that a store can hold."""

from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.protocol import Form
from ftr_dask.form.two_states import TwoStates

FORMS: list[type[Form]] = [Linear, OneFront, TwoStates]
