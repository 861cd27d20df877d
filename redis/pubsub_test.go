package redis

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOnlyAPrefixedChannelIsUsedAsItIs(t *testing.T) {
	for channel, want := range map[string]string{
		"kittens":                    "cached:{kittens}",
		"::shop":                     "cached:{%3A%3Ashop}",
		"cached:{a}":                 "cached:{cached%3A%7Ba%7D}",
		"app:cached:{kittens}":       "app:cached:{kittens}",
		"a\n\xffcached:{%3A%3Ashop}": "a\n\xffcached:{%3A%3Ashop}",
	} {
		assert.Equal(t, want, channelName(channel))
	}
}
