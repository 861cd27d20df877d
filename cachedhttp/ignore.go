package cachedhttp

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// names is a set of header, cookie or parameter names.
type names struct{ exact, prefixes []string }

func newNames(patterns ...string) (n names) {
	for _, pattern := range patterns {
		if prefix, ok := strings.CutSuffix(pattern, "*"); ok {
			n.prefixes = append(n.prefixes, prefix)
		} else {
			n.exact = append(n.exact, pattern)
		}
	}
	return n
}

func (n names) match(name string) bool {
	for _, prefix := range n.prefixes {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return slices.Contains(n.exact, name)
}

func checkNames(option string, patterns []string) error {
	for _, pattern := range patterns {
		if pattern == "" || strings.ContainsAny(strings.TrimSuffix(pattern, "*"), "*,;= \t\r\n") {
			return fmt.Errorf("%s has %q: want one name, or a prefix with a * at its end", option, pattern)
		}
	}
	return nil
}

// withoutCookies returns r, or a copy of it if it has cookies to ignore. The other cookies
// keep their bytes, since one that net/http would reject may still mean a user to the handler.
func withoutCookies(r *http.Request, ignore names) *http.Request {
	var kept []string
	found := false
	for _, line := range r.Header["Cookie"] {
		for cookie := range strings.SplitSeq(line, ";") {
			cookie = strings.Trim(cookie, " \t")
			if name, _, _ := strings.Cut(cookie, "="); ignore.match(name) {
				found = true
			} else if cookie != "" {
				kept = append(kept, cookie)
			}
		}
	}
	if !found {
		return r
	}
	r = r.WithContext(r.Context())
	r.Header = r.Header.Clone()
	r.Header.Del("Cookie")
	if len(kept) > 0 {
		r.Header.Set("Cookie", strings.Join(kept, "; "))
	}
	return r
}

// withoutParams returns a query without the parameters to ignore. The others keep their bytes.
func withoutParams(query string, ignore names) string {
	if query == "" || len(ignore.exact)+len(ignore.prefixes) == 0 {
		return query
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		escaped, _, _ := strings.Cut(param, "=")
		name, err := url.QueryUnescape(escaped)
		return err == nil && ignore.match(name)
	})
	return strings.Join(kept, "&")
}

// stripped returns r, or a copy of it if it has cookies or parameters to ignore.
func (f *frontend) stripped(r *http.Request) *http.Request {
	r = withoutCookies(r, f.cookies)
	query := withoutParams(r.URL.RawQuery, f.params)
	if query == r.URL.RawQuery {
		return r
	}
	r = r.WithContext(r.Context())
	r.URL = new(*r.URL)
	r.URL.RawQuery = query
	r.Form = nil
	if path, sent, ok := strings.Cut(r.RequestURI, "?"); ok {
		r.RequestURI = strings.TrimSuffix(path+"?"+withoutParams(sent, f.params), "?")
	}
	return r
}
