package control

import (
	"context"
	"net/http"
	"time"
)

// Tokens is the part of a Node that decides who may use the API.
type Tokens interface {
	CreateToken(ctx context.Context, r TokenRequest) (IssuedToken, error)
	ListTokens(ctx context.Context) (TokenList, error)
	RevokeToken(ctx context.Context, id uint64) (Outcome, error)
	Authority() (Authority, error)
}

// TokenRequest says what a new token is to allow.
type TokenRequest struct {
	Name   string        `json:"name"`
	Prefix Path          `json:"prefix"`
	Rights []string      `json:"rights"`
	TTL    time.Duration `json:"ttl_ns"`
	// Addresses default to those of nodes that serve the API now.
	Addresses []string `json:"addresses"`
}

// Token is what the cluster knows of a token, which is not its secret.
type Token struct {
	ID      uint64    `json:"id"`
	Name    string    `json:"name"`
	Prefix  Path      `json:"prefix"`
	Rights  []string  `json:"rights"`
	Expires time.Time `json:"expires"`
	Expired bool      `json:"expired"`
}

// IssuedToken is the only time that a token's text is told.
type IssuedToken struct {
	Token
	Text      string   `json:"token"`
	Addresses []string `json:"addresses"`
	Warnings  []string `json:"warnings"`
}

// TokenList is the tokens, oldest first.
type TokenList struct {
	Tokens   []Token  `json:"tokens"`
	Warnings []string `json:"warnings"`
}

// Authority is how a client of the API verifies any node.
type Authority struct {
	Certificate string `json:"certificate"` // PEM
	ServerName  string `json:"server_name"`
}

func (s *Server) tokenRoutes(mux *http.ServeMux) {
	route(s, mux, "create-token", func(ctx context.Context, c call) (IssuedToken, error) {
		return c.node.CreateToken(ctx, c.Token)
	})
	route(s, mux, "tokens", func(ctx context.Context, c call) (TokenList, error) {
		return c.node.ListTokens(ctx)
	})
	route(s, mux, "revoke-token", func(ctx context.Context, c call) (Outcome, error) {
		return c.node.RevokeToken(ctx, c.ID)
	})
	route(s, mux, "authority", func(_ context.Context, c call) (Authority, error) {
		return c.node.Authority()
	})
}

// CreateToken makes a token. Its prefix starts at the top of the tree, mounted or not.
func (c *Client) CreateToken(ctx context.Context, r TokenRequest) (IssuedToken, error) {
	return post[IssuedToken](ctx, c, "create-token", request{Token: r}, nil)
}

// ListTokens lists those that have not been revoked.
func (c *Client) ListTokens(ctx context.Context) (TokenList, error) {
	return post[TokenList](ctx, c, "tokens", request{}, nil)
}

// RevokeToken ends a token for good.
func (c *Client) RevokeToken(ctx context.Context, id uint64) (Outcome, error) {
	return post[Outcome](ctx, c, "revoke-token", request{ID: id}, nil)
}

// Authority returns the certificate that vouches for every node's API.
func (c *Client) Authority(ctx context.Context) (Authority, error) {
	return post[Authority](ctx, c, "authority", request{}, nil)
}
