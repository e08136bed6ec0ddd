"""Dynamic panels by GMM."""

from ecops.models.dynamic._model import dynamic_gmm
