package control

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/release"
)

// answerer is a node that answers with a version header, and nothing else.
type answerer string

func (a answerer) RoundTrip(*http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	w.Header().Set(versionHeader, string(a))
	return w.Result(), nil
}

func TestEachEndRefusesAProtocolThatItDoesNotSpeak(t *testing.T) {
	newest := release.Control.Newest
	for header, refusal := range map[string]string{
		fmt.Sprintf("%d-%d v9", newest, newest+1):   "",
		fmt.Sprintf("%d-%d v9", newest+1, newest+2): "the node (v9, protocol",
		"0-0 v0":   "restart the node",
		"nonsense": "cannot command",
	} {
		served, r := false, httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header.Set(versionHeader, header)
		w := httptest.NewRecorder()
		versioned(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { served = true })).ServeHTTP(w, r)
		if served != (refusal == "") || !strings.HasSuffix(w.Header().Get(versionHeader), release.Version()) {
			t.Errorf("%q: served is %t, with the header %v", header, served, w.Header())
		}

		client := NewClient(t.TempDir())
		client.http.Transport = versionedTransport{answerer(header)}
		_, err := client.Status(t.Context())
		if _, refused := errors.AsType[*IncompatibleError](err); refused != (refusal != "") || !strings.Contains(err.Error(), refusal) {
			t.Errorf("%q: got error %v, want %q", header, err, refusal)
		}
	}
}

func TestAnArgumentOfANewerReleaseIsNotIgnored(t *testing.T) {
	err := decodeRequest([]byte(`{"path": "/a", "dry_run": true}`), new(request))
	if err == nil || !strings.Contains(err.Error(), "older than this option") {
		t.Fatalf("got error %v", err)
	}
}
