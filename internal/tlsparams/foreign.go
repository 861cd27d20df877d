package tlsparams

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cached/cached/internal/dsn"
)

// translations has the TLS parameters of other clients' URLs, and what stands for each in ours.
var translations = map[string]string{
	"ssl": "", "tls": "", "ssl_cert_reqs": "", "ssl_check_hostname": "",
	"ssl_ca_certs": "tls_ca=FILE", "ssl_certfile": "tls_cert=FILE", "ssl_keyfile": "tls_key=FILE",
}

// RefuseForeign returns an error that gives the URL to write, if u has another client's TLS parameters.
// on says whether u has turned TLS on in our way. form returns the scheme and the parameters that turn it on or off.
func RefuseForeign(u *dsn.URL, on bool, form func(on bool) (scheme string, params []string)) error {
	var found, params []string
	for _, name := range slices.Sorted(maps.Keys(u.Params)) {
		param, foreign := translations[name]
		if !foreign {
			continue
		}
		found = append(found, name)
		value := strings.TrimPrefix(strings.ToLower(u.Params.Get(name)), "cert_")
		off := value == "none" || value == "false" || value == "0"
		if name == "ssl" || name == "tls" {
			on = on || !off
			continue
		}
		on = true
		if param == "" && off {
			param = "skip_verify=true"
		}
		if param != "" && !slices.Contains(params, param) {
			params = append(params, param)
		}
	}
	if found == nil {
		return nil
	}
	scheme, first := form(on)
	url := u.Outline(scheme)
	params = append(first, params...)
	if len(params) > 0 {
		url += "?" + strings.Join(params, "&")
	}
	if len(u.Params) > len(found) {
		url += " with its other parameters"
	}
	return fmt.Errorf("the URL has another client's TLS parameters (%s): write %s", strings.Join(found, ", "), url)
}
