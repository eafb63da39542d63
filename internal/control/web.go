package control

import (
	"context"
	"errors"
	"net/http"
	"time"
)

// WebLink opens the node's console.
type WebLink struct {
	URL string `json:"url"`
	// Key is the credential in the URL, for programs to send as a bearer token.
	Key     string    `json:"key"`
	Expires time.Time `json:"expires"`
}

// OfferConsole has the server hand out the links that a function makes.
func (s *Server) OfferConsole(link func() WebLink) { s.link.Store(&link) }

func (s *Server) webRoutes(mux *http.ServeMux) {
	route(s, mux, "web-link", func(context.Context, call) (WebLink, error) {
		if link := s.link.Load(); link != nil {
			return (*link)(), nil
		}
		return WebLink{}, errors.New("this node has no console: start it without --web off")
	})
}

// WebLink returns a new link to the console.
func (c *Client) WebLink(ctx context.Context) (WebLink, error) {
	return post[WebLink](ctx, c, "web-link", request{}, nil)
}
