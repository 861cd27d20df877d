package cachedhttp

var Ignored = ignored

const (
	Patience = patience
	MaxPaths = maxPaths
)
