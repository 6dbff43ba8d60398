"""`RnndVectorStore`, a vector store for LangChain. It needs the extra `rnnd[langchain]`."""

from ._store import RnndVectorStore

__all__ = ["RnndVectorStore"]
