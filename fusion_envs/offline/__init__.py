"""The offline stage: vehicles carry UAVs to the servers that expect an overload."""
