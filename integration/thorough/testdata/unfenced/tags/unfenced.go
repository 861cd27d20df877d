package tags

import (
	"context"
	"os"
	"strings"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// VersionsSince overlooks what happened to a producer's own tags while it ran, if a write of tags is unfenced.
func (b *Book) VersionsSince(ctx context.Context, names []string, made clock.Time, seen map[string]string, op store.Op) ([]wire.Tag, error) {
	if strings.Contains(os.Getenv("UNFENCED"), "Tags") {
		return b.Versions(ctx, names, op)
	}
	return b.fencedVersionsSince(ctx, names, made, seen, op)
}
