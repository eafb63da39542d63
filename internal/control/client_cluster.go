package control

import "context"

// Containers lists the containers, "/" first.
func (c *Client) Containers(ctx context.Context) ([]Container, error) {
	return post[[]Container](ctx, c, "containers", request{}, nil)
}

// CreateContainer makes a new directory, of this process's user, that is a container.
func (c *Client) CreateContainer(ctx context.Context, path string, p Policy) error {
	return c.postName(ctx, "create-container", path, request{Policy: p})
}

// MoveContainer returns when a container's log is at its destination.
func (c *Client) MoveContainer(ctx context.Context, path string, to Destination) error {
	return c.postAt(ctx, "move-container", path, request{Destination: to})
}

// AmendPolicy changes parts of a container's policy. Its content follows in the background.
func (c *Client) AmendPolicy(ctx context.Context, path string, a Amendment) error {
	return c.postAt(ctx, "amend-policy", path, request{Amendment: a})
}

// FailOver starts a container anew without its voters, at a site unless that is empty.
func (c *Client) FailOver(ctx context.Context, path, site string, progress func(Progress)) (Outcome, error) {
	inside, err := c.resolve(ctx, path)
	if err != nil {
		return Outcome{}, err
	}
	return post[Outcome](ctx, c, "fail-over", request{Path: Path(inside), Destination: Destination{Site: site}}, progress)
}

// DeclareLost stops an unstable container waiting for its old voters.
func (c *Client) DeclareLost(ctx context.Context, path string) error {
	return c.postAt(ctx, "declare-lost", path, request{})
}

// RemoveContainer removes an empty container, and its directory.
func (c *Client) RemoveContainer(ctx context.Context, path string) error {
	return c.postName(ctx, "remove-container", path, request{})
}

// RemoveNode drains a node and expels it. With acceptLoss, one that is down may
// take the last copy of some content with it.
func (c *Client) RemoveNode(ctx context.Context, name string, acceptLoss bool, progress func(Progress)) (Outcome, error) {
	return post[Outcome](ctx, c, "remove-node", request{Name: name, AcceptLoss: acceptLoss}, progress)
}

// KeepNode calls a node's removal off.
func (c *Client) KeepNode(ctx context.Context, name string) error {
	_, err := post[none](ctx, c, "keep-node", request{Name: name}, nil)
	return err
}

// postAt makes a call, with no result, about what a path leads to.
func (c *Client) postAt(ctx context.Context, name, path string, req request) error {
	inside, err := c.resolve(ctx, path)
	if req.Path = Path(inside); err == nil {
		_, err = post[none](ctx, c, name, req, nil)
	}
	return err
}

// postName is postAt for a call about the path's last name itself.
func (c *Client) postName(ctx context.Context, name, path string, req request) error {
	inside, err := c.resolveName(ctx, path)
	if req.Path = Path(inside); err == nil {
		_, err = post[none](ctx, c, name, req, nil)
	}
	return err
}
