package control

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/fluidfs/fluidfs/internal/release"
)

// Every request and every answer names its sender's protocols and release in this
// header, whose form never changes. A package's upgrade replaces fluidctl while the
// old node runs on, so the two do meet.
const (
	versionHeader = "Fluidfs-Version"
	versionFormat = "%d-%d %s"
)

// IncompatibleError reports that fluidctl and the node have no protocol in common.
// The node has done nothing.
type IncompatibleError struct {
	version string
	speaks  release.Protocols
}

func (e *IncompatibleError) Error() string {
	remedy := "use the fluidctl that came with the node's fluidfs"
	if e.speaks.Newest < release.Control.Oldest {
		remedy = "restart the node if FluidFS was upgraded while it ran, or " + remedy
	}
	return fmt.Sprintf("this fluidctl (%s, protocol %v) cannot command the node (%s, protocol %v): %s",
		release.Version(), release.Control, e.version, e.speaks, remedy)
}

func stampVersion(h http.Header) {
	h.Set(versionHeader, fmt.Sprintf(versionFormat, release.Control.Oldest, release.Control.Newest, release.Version()))
}

// checkVersion takes a sender that names no version, such as curl, for compatible.
func checkVersion(h http.Header) error {
	if h.Get(versionHeader) == "" {
		return nil
	}
	var other IncompatibleError
	// What cannot be read stays zero, which is no protocol.
	_, _ = fmt.Sscanf(h.Get(versionHeader), versionFormat, &other.speaks.Oldest, &other.speaks.Newest, &other.version)
	if !release.Control.Overlaps(other.speaks) {
		return &other
	}
	return nil
}

// versioned keeps incompatible callers from next. They see why in the answer's header.
func versioned(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if stampVersion(w.Header()); checkVersion(r.Header) != nil {
			w.WriteHeader(http.StatusPreconditionFailed)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// versionedTransport is the caller's half of versioned.
type versionedTransport struct{ http.RoundTripper }

func (t versionedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	stampVersion(r.Header)
	answer, err := t.RoundTripper.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if err := checkVersion(answer.Header); err != nil {
		_ = answer.Body.Close() // it is unread
		return nil, err
	}
	return answer, nil
}

// decodeRequest refuses an argument that only a newer fluidctl has. To ignore it
// would be to do something else than was asked.
func decodeRequest(body []byte, into *request) error {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if err != nil && strings.Contains(err.Error(), "unknown field") { // encoding/json has no type for it
		return fmt.Errorf("%w: the node runs %s, which is older than this option; restart it with the fluidfs that came with this fluidctl", err, release.Version())
	}
	return err
}
