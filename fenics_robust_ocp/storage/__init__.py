"""The stored formats: saved results, checkpoints and files for ParaView."""
