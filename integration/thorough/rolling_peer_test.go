//go:build thorough

package thorough

import (
	"crypto/rand"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

const firstRelease, secondRelease = "ac6dbdc", "d645471"

var releases = []string{firstRelease, secondRelease}

// checkOutRelease returns a directory with the files of a released commit.
func checkOutRelease(t *testing.T, commit string) string {
	dir, archive := t.TempDir(), filepath.Join(t.TempDir(), "release.tar")
	out, err := command(t, testkit.Root(), nil, "git", "archive", "-o", archive, commit).CombinedOutput()
	const shallow = "this test needs the released commit %s; in a shallow clone, run git fetch --unshallow:\n%s"
	require.NoError(t, err, shallow, commit, out)
	run(t, dir, nil, "tar", "-xf", archive)
	return dir
}

// buildReleasedPeer builds testdata/peer against a release.
func buildReleasedPeer(t *testing.T, commit string) string {
	dir, program := checkOutRelease(t, commit), filepath.Join(t.TempDir(), "released")
	require.NoError(t, os.CopyFS(filepath.Join(dir, "peer"), os.DirFS("testdata/peer")))
	run(t, dir, []string{"GOWORK=off"}, "go", "build", "-trimpath", "-buildvcs=false", "-o", program, "./peer")
	return program
}

// buildTodaysPeer builds it against today's code.
func buildTodaysPeer(t *testing.T) string {
	program := filepath.Join(t.TempDir(), "today")
	run(t, ".", nil, "go", "build", "-buildvcs=false", "-tags", "today", "-o", program, "./testdata/peer")
	return program
}

// fields are those of a peer's request, or of cached.Options.
type fields map[string]any

type reply struct {
	Value       any
	Source, Err string
	Producers   int
	Stats       cached.Stats
}

// peer is a running testdata/peer.
type peer struct {
	t   *testing.T
	in  *json.Encoder
	out chan reply
}

// deployment is one cache on one server.
type deployment struct {
	t         *testing.T
	url, name string
}

func newDeployment(t *testing.T, url string) deployment { return deployment{t, url, rand.Text()} }

// start runs program with the cache open. opts may also name a Type and a Codec.
func (d deployment) start(program string, opts fields) *peer {
	cmd := command(d.t, ".", nil, program)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(d.t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(d.t, err)
	require.NoError(d.t, cmd.Start())
	d.t.Cleanup(func() { _ = cmd.Wait() }) // The end of the test's context has killed it.
	p := &peer{d.t, json.NewEncoder(in), make(chan reply, 1)}
	go func() {
		for decoder, r := json.NewDecoder(out), (reply{}); decoder.Decode(&r) == nil; r = (reply{}) {
			p.out <- r
		}
		p.out <- reply{Err: "the peer has ended"}
	}()
	d.open(p, "", opts)
	return p
}

// open gives p a cache, which requests name in their field Cache.
func (d deployment) open(p *peer, cache string, opts fields) {
	options := fields{"URL": d.url, "FreshFor": time.Hour, "Expire": 2 * time.Hour, "NotFoundFor": time.Hour}
	maps.Copy(options, opts)
	delete(options, "Codec")
	p.do("open", fields{"Cache": cache, "Key": d.name + cache, "Type": opts["Type"], "Codec": opts["Codec"], "Options": options})
}

// do makes a request that must succeed, about the key "k" unless it names another.
func (p *peer) do(op string, more ...fields) reply {
	p.t.Helper()
	request := fields{"Op": op, "Key": "k"}
	for _, f := range more {
		maps.Copy(request, f)
	}
	require.NoError(p.t, p.in.Encode(request))
	r := cachetest.Receive(p.t, p.out)
	require.Empty(p.t, r.Err, op)
	return r
}

func (p *peer) gives(value any, source cached.Source, op string, more ...fields) {
	p.t.Helper()
	require.Equal(p.t, reply{Value: value, Source: source.String()}, p.do(op, more...))
}

// holds checks what Get finds. A miss is nil.
func (p *peer) holds(value any, more ...fields) {
	p.t.Helper()
	require.Equal(p.t, value, p.do("get", more...).Value)
}

func (p *peer) until(what string, done func(stats reply) bool) {
	p.t.Helper()
	cachetest.Until(p.t, what, func() bool { return done(p.do("stats")) })
}

// startHeldLoad returns once p's producer of "late" runs, and waits for "release".
func (p *peer) startHeldLoad(more ...fields) {
	p.t.Helper()
	p.do("start", append(more, fields{"Value": "late", "Held": true})...)
	p.until("the producer runs", func(r reply) bool { return r.Producers == 1 })
}

// copies returns once p serves value from its near tier.
func (p *peer) copies(value any, more ...fields) {
	p.t.Helper()
	before := p.do("stats").Stats.NearHits
	p.until("there is a near copy", func(r reply) bool {
		return p.do("get", more...).Value == value && r.Stats.NearHits > before
	})
}
