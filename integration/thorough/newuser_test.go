//go:build thorough

// Package thorough holds the checks that compile the project again, and so are
// too slow for make test. make thorough runs them.
package thorough

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/mod/module"
	"golang.org/x/mod/zip"

	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/testkit"
)

const modulePath = "github.com/cached/cached"

func command(t *testing.T, dir string, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	return cmd
}

func run(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	out, err := command(t, dir, env, args...).CombinedOutput()
	require.NoError(t, err, "%v:\n%s", args, out)
	return strings.TrimSpace(string(out))
}

func read(t *testing.T, path ...string) string {
	text, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(text)
}

func write(t *testing.T, text string, path ...string) {
	require.NoError(t, os.WriteFile(filepath.Join(path...), []byte(text), 0o600))
}

// TestNewUser gets the last commit as the README says, and runs the README's example.
func TestNewUser(t *testing.T) {
	root := testkit.Root()
	run(t, root, []string{"GOWORK=off"}, "go", "mod", "download")
	// Other modules come from this machine's module cache, so nothing uses the network.
	others := "file://" + filepath.Join(run(t, root, nil, "go", "env", "GOMODCACHE"), "cache", "download")
	repository := t.TempDir()
	run(t, repository, nil, "git", "init", "-q", "-b", "main")
	run(t, repository, nil, "git", "pull", "-q", "--update-shallow", root, "HEAD")

	t.Run("from a git URL", func(t *testing.T) {
		checkExample(t, "main", "GOPROXY="+others, "GOPRIVATE="+modulePath, "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
			"GIT_CONFIG_KEY_0=url.file://"+repository+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+modulePath)
	})
	t.Run("from a module zip", func(t *testing.T) {
		proxy := t.TempDir()
		versions := filepath.Join(proxy, modulePath, "@v")
		require.NoError(t, os.MkdirAll(versions, 0o700))
		var archive strings.Builder
		require.NoError(t, zip.CreateFromVCS(&archive, module.Version{Path: modulePath, Version: "v0.1.0"}, repository, "HEAD", ""))
		write(t, archive.String(), versions, "v0.1.0.zip")
		write(t, read(t, repository, "go.mod"), versions, "v0.1.0.mod")
		write(t, `{"Version":"v0.1.0"}`, versions, "v0.1.0.info")
		checkExample(t, "v0.1.0", "GOPROXY=file://"+proxy+","+others)
	})
}

func checkExample(t *testing.T, version string, env ...string) {
	dir, redis := t.TempDir(), servers.Redis(t)
	env = append(env, "GOMODCACHE="+t.TempDir(), "GOFLAGS=-modcacherw -trimpath -buildvcs=false", "GOSUMDB=off", "GOWORK=off")
	example := regexp.MustCompile("(?s)```go\n(.*?)```").FindStringSubmatch(read(t, testkit.Root(), "README.md"))[1]
	onRedis := strings.NewReplacer("memory://", "redis://"+redis.Addr(), "import (", "import (\n_ \""+modulePath+"/redis\"").Replace(example)

	run(t, dir, env, "go", "mod", "init", "newuser")
	for pkg, program := range map[string]string{"": example, "/redis": onRedis} {
		write(t, program, dir, "main.go")
		run(t, dir, env, "go", "get", modulePath+"@"+version, modulePath+pkg+"@"+version)
		assert.Equal(t, "Tom, a tabby <nil>", run(t, dir, env, "go", "run", "."))
	}
	assert.Contains(t, redis.Do("GET", "kittens:tom"), "Tom, a tabby")
}
