package command_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

func TestVerbsStayUnderTheFilesPrefix(t *testing.T) {
	url := redisURL(servers.Redis(t))
	c := cachetest.Open[string](t, "kittens", cached.Options{URL: url, Prefix: "app:", Tags: []string{"tag"}})
	for _, key := range []string{"tom", "tim", "\x1b\xff"} {
		cachetest.Set(t, c, key, "v")
	}
	cachetest.Set(t, cachetest.Open[string](t, "kittens", cached.Options{URL: url}), "bare", "v")
	o := withConfig(t, "prefix: 'app:'\nbackend: "+url)

	assert.ElementsMatch(t, []string{"tom", "tim", `"\x1b\xff"`}, strings.Fields(o.text(done, "keys", "kittens")))
	assert.JSONEq(t, `{"cache":"kittens","keys":[],"base64":["G/8="]}`, o.text(done, "-json", "keys", "kittens", "\x1b"))
	assert.Equal(t, "tom\n", at(t, url).text(done, "-prefix", "app:", "keys", "kittens", "to"))
	assert.Equal(t, "fresh", o.json(done, "inspect", "kittens", "tom").State)
	assert.Empty(t, o.json(done, "unset", "kittens", "tom").Absent)
	cachetest.Holds(t, c, "tom", "")
	o.run(done, "invalidate", "kittens", "tag")
	assert.Equal(t, "invalidated", o.json(done, "inspect", "kittens", "tim").State)
	o.run(done, "-yes", "clear", "kittens")
	assert.Empty(t, o.text(done, "keys", "kittens"))
	assert.Equal(t, "bare\n", at(t, url).text(done, "keys", "kittens"))
}
