package wire

import "strings"

const (
	// Markable ends the token of a holder that stores its result as stale if it finds its claim marked.
	// Other holders' tokens are all random, so one in 30 million ends so.
	Markable = "STALE"
	// marked follows the token of a claim that has been marked.
	marked = "m"
)

// Claim returns the stored form of a claim's token.
func Claim(token string, isMarked bool) string {
	if isMarked {
		return token + marked
	}
	return token
}

// ParseClaim is the inverse of Claim.
func ParseClaim(claim string) (token string, isMarked bool) {
	if strings.HasSuffix(claim, Markable+marked) {
		return strings.TrimSuffix(claim, marked), true
	}
	return claim, false
}

// MarkClaim marks the entry's claim, or removes one whose holder would not notice that.
func (e *Entry) MarkClaim() {
	if token, _ := ParseClaim(e.Claim); strings.HasSuffix(token, Markable) {
		e.Claim = Claim(token, true)
	} else {
		e.Claim = ""
		e.ClaimUntil = 0
	}
}
