package integration

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

const (
	// memberVariable turns the test binary into a member of a fleet, on the backend that it names.
	memberVariable = "CACHED_TEST_MEMBER"
	lease          = time.Second
)

// runMember answers each line of input, "origin key n", with the distinct results of n simultaneous calls.
func runMember(url string) {
	c := cached.MustNamed[string]("fleet", cached.Options{URL: url, Lease: lease})
	fmt.Println("ready")
	for {
		var (
			origin, key string
			callers     int
			wg          sync.WaitGroup
		)
		if _, err := fmt.Scanln(&origin, &key, &callers); err != nil {
			return
		}
		results := make([]string, callers)
		for i := range results {
			wg.Go(func() {
				value, err := c.GetOrElse(context.Background(), key, func(ctx context.Context) (string, error) { return testkit.Fetch(ctx, origin) })
				if results[i] = value; err != nil {
					results[i] = err.Error()
				}
			})
		}
		wg.Wait()
		fmt.Println(strings.Join(slices.Compact(results), ","))
	}
}

// member is another process with the cache open.
type member struct {
	cmd   *exec.Cmd
	input io.Writer
	lines chan string
}

func startMember(t *testing.T, url string) *member {
	m := &member{cmd: exec.CommandContext(t.Context(), os.Args[0]), lines: make(chan string, 10)}
	m.cmd.Env, m.cmd.Stderr = append(os.Environ(), memberVariable+"="+url, "GORACE=halt_on_error=1"), os.Stderr
	var err error
	m.input, err = m.cmd.StdinPipe()
	require.NoError(t, err)
	output, err := m.cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, m.cmd.Start())
	t.Cleanup(func() { _ = m.cmd.Wait() }) // The test's context has killed it.
	go func() {
		for lines := bufio.NewScanner(output); lines.Scan(); {
			m.lines <- lines.Text()
		}
	}()
	require.Equal(t, "ready", Receive(t, m.lines))
	return m
}

// ask has each member make its calls, and returns their origin and a func that asks the same again.
func ask(t *testing.T, key string, callers int, members ...*member) (*Origin, func(...*member)) {
	origin := NewOrigin(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		value, _ := origin.Produce(r.Context())
		_, _ = io.WriteString(w, value)
	}))
	t.Cleanup(server.Close)
	more := func(members ...*member) {
		for _, m := range members {
			_, err := fmt.Fprintln(m.input, server.URL, key, callers)
			require.NoError(t, err)
		}
	}
	more(members...)
	return origin, more
}

func allGet(t *testing.T, want string, members ...*member) {
	t.Helper()
	for _, m := range members {
		require.Equal(t, want, Receive(t, m.lines))
	}
}

func checkProcesses(t *testing.T, url string) {
	c := Open[string](t, "fleet", cached.Options{URL: url, Lease: lease})
	var fleet []*member
	for range 8 {
		fleet = append(fleet, startMember(t, url))
	}

	t.Run("cold, with a producer that outlasts the lease", func(t *testing.T) {
		origin, _ := ask(t, "cold", 50, fleet...)
		load := origin.Next()
		time.Sleep(3 * lease / 2)
		load.Return("v")
		allGet(t, "v", fleet...)
		assert.Equal(t, 1, origin.Calls())
	})
	t.Run("stale", func(t *testing.T) {
		Set(t, c, "stale", "old", cached.FreshFor(time.Millisecond))
		time.Sleep(time.Millisecond)
		origin, again := ask(t, "stale", 50, fleet...)
		allGet(t, "old", fleet...)
		load := origin.Next()
		again(fleet...)
		allGet(t, "old", fleet...)
		load.Return("new")
		UntilHolds(t, c, "stale", "new")
		again(fleet...)
		allGet(t, "new", fleet...)
		assert.Equal(t, 1, origin.Calls())
	})
	t.Run("a write beats a load in another process", func(t *testing.T) {
		for _, want := range []string{"", "set"} {
			key := "beaten" + want
			origin, _ := ask(t, key, 1, fleet[0])
			load := origin.Next()
			if want == "" {
				require.NoError(t, c.Unset(t.Context(), key))
			} else {
				Set(t, c, key, want)
			}
			load.Return("old")
			allGet(t, "old", fleet[0])
			Holds(t, c, key, want)
		}
	})
	t.Run("another takes over from a holder that is killed", func(t *testing.T) {
		origin, also := ask(t, "orphan", 50, fleet[0])
		origin.Next()
		also(fleet[1:]...)
		require.NoError(t, fleet[0].cmd.Process.Kill())
		killed := time.Now()
		heir := origin.Next()
		assert.Less(t, time.Since(killed), 2*lease)
		heir.Return("v")
		allGet(t, "v", fleet[1:]...)
		assert.Equal(t, 2, origin.Calls())
	})
}
