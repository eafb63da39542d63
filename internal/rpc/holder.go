package rpc

import (
	"context"
	"strings"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bypath"
)

// holder is the API as one token sees it.
type holder struct {
	api.UnsafeFilesServer
	*server
	token hc.Token
	rate  *rate.Limiter // nil if there is no limit
	calls load

	// life ends, with the error for its calls, when the token does.
	life   context.Context
	revoke func()
}

func newHolder(s *server, t hc.Token) *holder {
	h := &holder{server: s, token: t}
	if s.CallsPerSecond > 0 {
		h.rate = rate.NewLimiter(rate.Limit(s.CallsPerSecond), s.CallsPerSecond)
	}
	life, end := context.WithCancelCause(context.Background())
	expiry := time.AfterFunc(time.Until(t.Expires), func() { end(errExpiredToken) })
	h.life, h.revoke = life, func() {
		expiry.Stop()
		end(errUnknownToken)
	}
	return h
}

// check looks at the clock as well, since a timer stands still during a suspend.
func (h *holder) check() error {
	if !time.Now().Before(h.token.Expires) {
		return errExpiredToken
	}
	if h.life.Err() != nil {
		return context.Cause(h.life)
	}
	return nil
}

func (h *holder) may(oneOf Rights) bool { return Rights(h.token.Rights)&oneOf != 0 }

// allow returns the path that a request names, if the token has one of the rights
// there. Comparing text is enough: the path is clean, and the tree follows no link.
func (h *holder) allow(text string, oneOf Rights) (string, error) {
	path, ok := api.UnescapePath(text)
	switch {
	case !ok:
		return "", invalid("a path may have U+0000 only to spell a byte that is not UTF-8")
	case len(path) > api.MaxPathBytes:
		return "", invalid("a path may take %d bytes at most", api.MaxPathBytes)
	case !isClean(path):
		return "", invalid(`%q is not a path: start with "/", and leave out empty parts, "." and ".."`, path)
	case !bypath.Within(path, h.token.Prefix):
		return "", status.Errorf(codes.PermissionDenied, "%q is outside the token's prefix, %q", path, h.token.Prefix)
	case !h.may(oneOf):
		return "", status.Errorf(codes.PermissionDenied, "the token lacks the right to %s", strings.Join(oneOf.Names(), " or "))
	}
	return path, h.check()
}

func isClean(path string) bool {
	rest, absolute := strings.CutPrefix(path, "/")
	for name := range strings.SplitSeq(rest, "/") {
		if name == "" || name == "." || name == ".." {
			return path == "/"
		}
	}
	return absolute
}
