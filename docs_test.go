package cached_test

import (
	"context"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
)

// This is the test in docs/testing.md.
func TestKittenExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kittens, err := cached.New[int]("kittens", cached.Options{URL: "memory://", Expire: time.Hour})
		require.NoError(t, err)
		defer kittens.Close()

		loads := 0
		produce := func(context.Context) (int, error) { loads++; return loads, nil }
		for range 3 {
			_, err := kittens.GetOrElse(t.Context(), "tom", produce)
			require.NoError(t, err)
			time.Sleep(40 * time.Minute) // It takes no real time.
		}
		require.Equal(t, 2, loads)
	})
}

func TestCodeInTheDocsIsCompiledAndTheirLinksLead(t *testing.T) {
	files := map[string]string{}
	require.NoError(t, fs.WalkDir(os.DirFS("."), ".", func(name string, _ fs.DirEntry, err error) error {
		if ext := path.Ext(name); err == nil && (ext == ".go" || ext == ".md") {
			var text []byte
			text, err = os.ReadFile(name)
			files[name] = string(text)
		}
		return err
	}))
	squeeze := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	var compiled strings.Builder
	for name, text := range files {
		if path.Ext(name) == ".go" {
			compiled.WriteString(squeeze(text))
		}
	}
	require.Contains(t, files["README.md"], "```go")
	for name, text := range files {
		if path.Ext(name) != ".md" {
			continue
		}
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			assert.True(t, strings.Contains(compiled.String(), squeeze(block[1])), "%s has code that no Go file has:\n%s", name, block[1])
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(regexp.MustCompile("(?s)```.*?```|`.*?`").ReplaceAllString(text, ""), -1) {
			_, err := os.Stat(path.Join(path.Dir(name), link[1]))
			assert.NoError(t, err, name)
		}
	}
}
