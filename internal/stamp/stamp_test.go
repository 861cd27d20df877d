package stamp

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestChangedSeesOnlyLaterChanges(t *testing.T) {
	var log Log
	before := log.Now()
	log.Touch("key")
	after := log.Now()
	assert.True(t, log.Changed("key", before))
	assert.False(t, log.Changed("key", after))
	assert.False(t, log.AllChanged(before))
	log.TouchAll()
	assert.True(t, log.Changed("other", after))
}
