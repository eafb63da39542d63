package web

import (
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzRequest(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, data []byte) {
		if r, err := decode[child](data); err == nil && !strings.HasPrefix(r.path(), string(r.Dir)) {
			t.Fatalf("%q is not in %q", r.path(), r.Dir)
		}
		_, _ = decode[pageAt](data)
		_, _ = decode[restoration](data)
		_, _ = decode[creation](data)
		_, _ = decode[move](data)
		_, _ = decode[amendment](data)
		_, _ = decode[invitation](data)
		_, _ = decode[tokenRequest](data)
		_, _ = decode[Tuning](data)
	}, []byte(`{"dir":"/a","name":{"base64":"/w=="}}`), []byte(`{"path":"/a","cursor":"AQ=="}`), []byte(`{"path":"/","policy":{}}`),
		[]byte(`{"ttl_seconds":1,"prefix":"/","rights":["read"]}`))
}

func FuzzKey(f *testing.F) {
	keys, stranger := newSigner(), newSigner()
	foreign, _ := stranger.sign(forConsole, []byte("subject"), time.Hour)
	fuzztest.Decoder(f, 0, func(t *testing.T, key string) {
		if _, good := keys.verify(forConsole, key); good {
			t.Fatalf("%q opens the console", key)
		}
	}, foreign, "")
}
