package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	fluid "github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/control"
)

// withAPI is FluidFS as a contender: core nodes that serve the API and mount nothing.
func (b *bench) withAPI(ctx context.Context, at *site, use func(keyStore) error) error {
	c := &cluster{}
	for i := range members {
		c.nodes = append(c.nodes, &node{
			process: process{name: fmt.Sprint("core", i+1), site: at}, binDir: b.binDir, unmounted: true,
			flags: slices.Concat([]string{"--api", at.addr.String() + ":0", "--api-rate", "0"}, b.nodeFlags),
		})
	}
	return c.run(ctx, b.dir, func() error {
		token, err := c.nodes[0].ctl(ctx, "token", "create", "--prefix", "/", "--rights", "read,write")
		if err != nil {
			return err
		}
		addrs := make([]string, members)
		for i, n := range c.nodes {
			if addrs[i], err = n.apiAddress(ctx); err != nil {
				return err
			}
		}
		return use(keyStore{
			cpuTime: func() (time.Duration, error) { return cpuTime(c.nodes) },
			dial:    func(member int) (keyClient, error) { return dialAPI(strings.TrimSpace(token), addrs[member]) },
		})
	})
}

func (n *node) apiAddress(ctx context.Context) (string, error) {
	status, err := ask[control.Status](ctx, n, "status")
	for _, m := range status.Nodes {
		if m.Name == n.name && m.API != "" {
			return m.API, nil
		}
	}
	return "", errors.Join(err, fmt.Errorf("%s does not say where it serves the API", n.name))
}

type apiClient struct {
	*fluid.Client
	strong *fluid.Client // whatever --node-flag has made of the node
}

func dialAPI(token, addr string) (c apiClient, err error) {
	if c.Client, err = fluid.New(fluid.Config{Token: token, Addrs: []string{addr}}); err == nil {
		c.strong, err = c.Session(fluid.SLA{{Consistency: fluid.Strong, Utility: 1}})
	}
	return c, err
}

func (c apiClient) put(ctx context.Context, key string, value []byte) error {
	result, err := c.Put(ctx, key, value, fluid.WaitForCommit())
	if err == nil && !result.Committed {
		err = wrong("%s was accepted, and not committed", key)
	}
	return err
}

func (c apiClient) get(ctx context.Context, key string) ([]byte, error) {
	value, _, err := c.strong.Get(ctx, key)
	return value, err
}
