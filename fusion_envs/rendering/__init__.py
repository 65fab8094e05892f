"""Pictures of both stages. Matplotlib is loaded only when one is drawn."""
