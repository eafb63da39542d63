package transport

import (
	"bytes"
	"errors"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzJoin(f *testing.F) {
	fuzztest.Records(f, fuzztest.Of((*application).fields, application{name: "a", site: "s", addr: "a:1"}), fuzztest.Of((*verdict).fields))
}

// These are read from anybody who connects.
func FuzzStranger(f *testing.F) {
	var applied, card bytes.Buffer
	if err := errors.Join(send(&applied, new(application).fields), sendCard(&card, ownVoice().card())); err != nil {
		f.Fatal(err)
	}
	fuzztest.Decoder(f, 0, func(_ *testing.T, data []byte) {
		_ = receive(bytes.NewReader(data), maxApplicationBytes, new(application).fields)
		theirs, _ := receiveCard(bytes.NewReader(data))
		readCard(theirs)
	}, applied.Bytes(), card.Bytes(), []byte{0x7f, 0xff, 0xff, 0xff})
}

func FuzzToken(f *testing.F) {
	token := Token{Addrs: []string{"a:1", "b:2"}}
	fuzztest.Decoder(f, 0, func(t *testing.T, body []byte) {
		_, _ = ParseToken(tokenPrefix + string(body))
		if token, err := ParseToken(spell(bytes.Clone(body))); err == nil {
			if again, err := ParseToken(token.String()); err != nil || again.String() != token.String() {
				t.Fatalf("%+v comes back as %+v: %v", token, again, err)
			}
		}
	}, codec.Append([]byte{tokenVersion}, token.fields))
}

func FuzzCredentials(f *testing.F) {
	founder, err := Found()
	if err != nil {
		f.Fatal(err)
	}
	fuzztest.RoundTrip(f, ParseCredentials, (*Credentials).Marshal, founder.Marshal())
}
