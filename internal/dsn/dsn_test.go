package dsn

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParsingLinksNothingHeavy(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	linked := strings.Fields(string(out))
	require.Contains(t, linked, "net/url")
	for _, heavy := range []string{"crypto/tls", "crypto/x509", "regexp"} {
		assert.NotContains(t, linked, heavy)
	}
}

func TestSchemeIsALetterThenLettersDigitsOrSigns(t *testing.T) {
	for scheme, want := range map[string]bool{
		"a": true, "Redis+x.1-": true, "": false, "1a": false, "a:b": false, "a b": false, "é": false,
	} {
		_, _, err := CutScheme(scheme + "://")
		assert.Equal(t, want, err == nil, scheme)
	}
}
