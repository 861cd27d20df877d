package cachedhttp_test

import (
	"encoding/binary"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const binaryBody = "\x00\xff\x80raw"

// storeOne has the cache store a response, and returns its key and its bytes.
func (g *rig) storeOne() (key, value string) {
	g.handle(func(w http.ResponseWriter, _ *http.Request) {
		addFields(w.Header(), forAnyone+` | Content-Type: image/png | Etag: "a" | Vary: Accept`)
		say(w, binaryBody)
	})
	g.gets("", "200 "+binaryBody)
	for key, value := range g.contents() {
		if strings.Contains(value, binaryBody) {
			return key, value
		}
	}
	require.Fail(g, "no entry has the body as it is")
	return "", ""
}

// goldenResponse is the value in that entry. Running instances read it, so other bytes need another codec name.
const goldenResponse = "\x90\x03\x08" + // the status and the flags
	// when it came, its age, and its three lifetimes
	"\x80\x80\x98\xa4\xea\xb3\xa6\xa3\x1a\x00\x80\xe0\xba\x84\xbf\x03\x00\x00" +
	// its variant, what it varies on, and what it adds to
	"Pa68c523b9336bf807c92545db5982dab8d508efb\x02\x0caccept\x02\x08Vary" +
	"\x0a\x1aCache-Control\x02$public, max-age=60\x18Content-Type\x02\x12image/png" +
	"\x08Date\x02:Sat, 01 Jan 2000 00:00:00 GMT\x08Etag\x02\x06\"a\"\x08Vary\x02\x0cAccept" +
	"\x0c" + binaryBody

func withLength(value string) string {
	return string(binary.AppendUvarint(nil, uint64(len(value)))) + value
}

// plant stores a response, and puts other bytes in place of its value.
func (g *rig) plant(value string) {
	key, stored := g.storeOne()
	envelope, found := strings.CutSuffix(stored, withLength(goldenResponse))
	require.True(g, found, "%q", stored)
	require.Contains(g, envelope, "\x05http1")
	g.spy.Plant(key, envelope+withLength(value))
	g.answers(http.StatusOK, forMinute)
}

func TestTheBytesOfAStoredResponse(t *testing.T) {
	onSpies(t, func(g *rig) {
		g.plant(strings.Replace(goldenResponse, "raw", "new", 1))
		g.play(step{want: "hit 200 \x00\xff\x80new", has: `Content-Type: image/png | Etag: "a" | Content-Length: 6`})
	}, asTransport)
}

func TestAStoredResponseThatIsCutOrPaddedIsAMiss(t *testing.T) {
	damaged := []string{goldenResponse + "\x00"}
	for n := range len(goldenResponse) {
		damaged = append(damaged, goldenResponse[:n])
	}
	for _, value := range damaged {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, asTransport, "bytes")
			g.plant(value)
			g.play(step{want: "fwd 200 v2"}, step{want: "hit 200 v2"})
		})
	}
}

func FuzzStoredResponse(f *testing.F) {
	f.Add([]byte(goldenResponse))
	f.Add([]byte("\x90\x03\x00\x00\x00\x00\x00\x00\xfe\xff\xff\xff\xff\xff\xff\xff\x7f"))
	f.Fuzz(func(t *testing.T, value []byte) {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, asTransport, "bytes")
			g.plant(string(value))
			got := g.start("")
			if text := got.text(); text != "200 v2" {
				require.NoError(t, got.err)
				assert.True(t, got.status >= 200 && got.status <= 999, text)
				assert.True(t, strings.HasSuffix(string(value), got.body), text)
			}
		})
	})
}
