package cachedhttp

var Ignored = ignored

const (
	Patience = maxAfterFlush
	MaxPaths = maxPaths
)
