package transport

import (
	"errors"
	"reflect"
	"regexp"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

var sampleToken = Token{
	Addrs: []string{"london.example:7100", "[::1]:7100"}, Edge: true, Expires: time.Unix(1_800_000_000, 0),
	cluster: [32]byte{1, 2, 3}, secret: secret{4, 5, 6},
}

func TestATokenIsOneWord(t *testing.T) {
	word := sampleToken.String()
	if !regexp.MustCompile(`^[a-z][a-z0-9-]*$`).MatchString(word) {
		t.Fatalf("%q is not safe in a shell", word)
	}
	if got, err := ParseToken(" \t" + word + "\r\n"); err != nil || !reflect.DeepEqual(got, sampleToken) {
		t.Fatalf("got %#v, with error %v", got, err)
	}
}

func TestTokensShareAClusterAndNoSecret(t *testing.T) {
	c := found(t)
	a, b := c.NewToken(nil, false, time.Now()), c.NewToken(nil, false, time.Now())
	if a.ID() == b.ID() || a.Cluster() != c.Cluster() || a.Cluster() == found(t).Cluster() {
		t.Fatalf("tokens %v and %v of cluster %s", a, b, c.Cluster())
	}
}

func TestEveryTypoIsCaught(t *testing.T) {
	word := sampleToken.String()
	for i := range len(word) {
		typos := []string{word[:i], word[:i] + word[i+1:]}
		for _, letter := range "abcdefghijklmnopqrstuvwxyz0123456789-Q" {
			typos = append(typos, word[:i]+string(letter)+word[i+1:], word[:i]+string(letter)+word[i:])
		}
		if i > 0 {
			typos = append(typos, word[:i-1]+word[i:i+1]+word[i-1:i]+word[i+1:])
		}
		for _, typo := range typos {
			_, err := ParseToken(typo)
			if typo != word && !errors.Is(err, errMistyped) && (i > len(tokenPrefix) || !errors.Is(err, errNotToken)) {
				t.Fatalf("%q: got error %v", typo, err)
			}
		}
	}
}

func TestANewerTokenIsNotCalledATypo(t *testing.T) {
	_, err := ParseToken(spell(codec.Append([]byte{tokenVersion + 1}, sampleToken.fields)))
	wantText(t, err, "upgrade")
}
