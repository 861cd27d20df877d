//go:build thorough

package thorough

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

// TestHistoryCheckFailsWithoutTheFence shows that the check can see what it is there for.
func TestHistoryCheckFailsWithoutTheFence(t *testing.T) {
	root, dir := testkit.Root(), t.TempDir()
	fence := filepath.Join(root, "internal", "load", "write.go")
	const signature = "changes []store.Change[V], op store.Op) {\n"
	before, after, found := strings.Cut(read(t, fence), signature)
	require.True(t, found, "Engine.Write has changed")
	write(t, before+signature+"if true { store.Replace(ctx, e.Store, changes, op); return }\n"+after, dir, "fence.go")
	write(t, fmt.Sprintf(`{"Replace":{%q:%q}}`, fence, filepath.Join(dir, "fence.go")), dir, "overlay.json")

	out, err := command(t, root, nil, "go", "test", "-overlay", filepath.Join(dir, "overlay.json"),
		"-run", "TestHistoryOfOneInstance/^with$|TestHistories/./^with$", ".", "./integration").CombinedOutput()
	require.Error(t, err)
	assert.Contains(t, string(out), "that a write had already replaced")
	for _, test := range []string{"TestHistoryOfOneInstance", "TestHistories/memcached", "TestHistories/redis"} {
		assert.Contains(t, string(out), "--- FAIL: "+test+"/with ")
	}
}
