package web

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/fluidfs/fluidfs/internal/control"
)

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	for pattern, handle := range s.openRoutes() {
		mux.Handle(pattern, handle)
	}
	for pattern, handle := range s.lockedRoutes() {
		mux.Handle(pattern, s.locked(handle))
	}
	return mux
}

// openRoutes need no key, or check one of their own. The pages hold no data.
func (s *Server) openRoutes() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /{$}":              http.HandlerFunc(servePage),
		"GET /static/{file...}": http.HandlerFunc(servePage),
		"GET /healthz":          http.HandlerFunc(serveOK),
		"GET /readyz":           http.HandlerFunc(s.serveReadiness),
		"GET /metrics":          s.metrics(),
		"GET /download":         s.limited(s.transfers, s.download),
	}
}

func (s *Server) lockedRoutes() map[string]http.Handler {
	profile := func(handle http.HandlerFunc) http.Handler {
		return s.limited(s.transfers, func(w http.ResponseWriter, r *http.Request, _ *Backend) error {
			handle(w, r)
			return nil
		})
	}
	routes := map[string]http.Handler{
		"POST /api/upload":         s.limited(s.transfers, upload),
		"GET /debug/pprof/":        profile(pprof.Index),
		"GET /debug/pprof/profile": profile(pprof.Profile),
		"GET /debug/pprof/trace":   profile(pprof.Trace),
	}
	for _, calls := range []map[string]handler{s.nodeCalls(), s.fileCalls(), clusterCalls()} {
		for name, handle := range calls {
			routes["POST /api/"+name] = s.limited(s.calls, handle)
		}
	}
	return routes
}

// session has the key that a page keeps.
type session struct {
	Key string `json:"key"`
}

func (s *Server) nodeCalls() map[string]handler {
	return map[string]handler{
		"login": answer(func(context.Context, call, none) (session, error) {
			key, _ := s.keys.sign(forConsole, nil, sessionLife)
			return session{key}, nil
		}),
		"status": answer(func(_ context.Context, c call, _ none) (control.Status, error) {
			status, err := c.Node.Status()
			return c.WithMount(status), err
		}),
		"activity": answer(func(_ context.Context, c call, _ none) (activity, error) {
			return activityOf(c.Meter), nil
		}),
		"graph": answer(func(ctx context.Context, c call, _ none) (Graph, error) {
			return c.Node.Graph(ctx), nil
		}),
		"sync": act(func(ctx context.Context, c call, _ none) error {
			return c.Node.Sync(ctx, c.progress)
		}),
		"settings": answer(func(_ context.Context, c call, _ none) (Settings, error) {
			return c.Node.Tunable(), nil
		}),
		"tune": answer(func(_ context.Context, c call, t Tuning) (Settings, error) {
			err := c.Node.Tune(t)
			return c.Node.Tunable(), err
		}),
	}
}

func (s *Server) fileCalls() map[string]handler {
	return map[string]handler{
		"list": answer(list), "preview": answer(preview), "download": answer(s.offer), "mkdir": act(mkdir),
		"taken": answer(taken), "resolve": act(resolve),
		"locate": answer(func(ctx context.Context, c call, r at) (control.Placement, error) {
			return c.Node.Locate(ctx, r.path())
		}),
		"pin": act(func(ctx context.Context, c call, r at) error {
			return c.Node.Pin(ctx, r.path(), c.progress)
		}),
		"unpin": act(func(ctx context.Context, c call, r at) error {
			return c.Node.Unpin(ctx, r.path())
		}),
		"evict": answer(func(ctx context.Context, c call, r at) (control.Eviction, error) {
			return c.Node.Evict(ctx, r.path())
		}),
		"revisions": answer(func(ctx context.Context, c call, r pageAt) (control.RevisionPage, error) {
			return c.Node.Revisions(ctx, r.path(), r.cursor())
		}),
		"restore": answer(func(ctx context.Context, c call, r restoration) (control.Restored, error) {
			return c.Node.Restore(ctx, r.Restoration, self(), c.progress)
		}),
		"conflicts": answer(func(ctx context.Context, c call, _ none) ([]control.Conflict, error) {
			return c.Node.Conflicts(ctx)
		}),
	}
}

func clusterCalls() map[string]handler {
	return map[string]handler{
		"create-container": act(func(ctx context.Context, c call, r creation) error {
			return c.Node.CreateContainer(ctx, r.path(), r.Policy, self())
		}),
		"move-container": act(func(ctx context.Context, c call, r move) error {
			return c.Node.MoveContainer(ctx, r.path(), r.Destination)
		}),
		"amend-policy": act(func(ctx context.Context, c call, r amendment) error {
			return c.Node.AmendPolicy(ctx, r.path(), r.Amendment)
		}),
		"invite": answer(func(ctx context.Context, c call, r invitation) (control.Invitation, error) {
			return c.Node.Invite(ctx, r.Edge, r.ttl())
		}),
		"tokens": answer(func(ctx context.Context, c call, _ none) (control.TokenList, error) {
			return c.Node.ListTokens(ctx)
		}),
		"create-token": answer(func(ctx context.Context, c call, r tokenRequest) (control.IssuedToken, error) {
			return c.Node.CreateToken(ctx, control.TokenRequest{Name: r.Name, Prefix: r.Prefix, Rights: r.Rights, TTL: r.ttl()})
		}),
		"revoke-token": answer(func(ctx context.Context, c call, r revocation) (control.Outcome, error) {
			return c.Node.RevokeToken(ctx, r.ID)
		}),
	}
}
