package bucket

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Nothing in this file sends a request.

func TestAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"s3://name":                          "s3://name",
		"S3://name//a/b/?region=r&profile=p": "s3://name/a/b?profile=p&region=r",
		"https://Host.example:443/name/":     "https://host.example/name",
		"http://[::1]:9000/name/a.b":         "http://[::1]:9000/name/a.b",
		"https://s3.amazonaws.com/name":      "https://s3.amazonaws.com/name",
	} {
		if a, err := ParseAddress(text); err != nil || a.String() != want {
			t.Errorf("%s is %v, %v; want %s", text, a, err, want)
		}
	}
	for _, text := range []string{
		"", "hush", "hush/name", "ftp://hush/name", "s3://", "s3:hush", "s3:///hush", "https://hush", "https:///hush", "s3://hush:80/a",
		"s3://id:hush@name", "https://id:hu/sh/hush@host/name", "https://id:hush/name", "s3://name?secret=hush", "s3://name?hush",
		"s3://name?region=hush/a", "s3://name?profile=hush&profile=b", "s3://name#hush", "s3://name/../hush", "s3://name/hush%20a",
		"s3://name/hush\x1b", "s3://name?hush=%zz", "https://hush.s3.eu-west-1.amazonaws.com/prefix",
	} {
		if a, err := ParseAddress(text); err == nil || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q is %v, %v", text, a, err)
		}
	}
}

func setAWS(t *testing.T, config, credentials string, variables ...string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	_ = os.Mkdir(filepath.Join(home, ".aws"), 0o700)
	for name, text := range map[string]string{"config": config, "credentials": credentials} {
		if err := os.WriteFile(filepath.Join(home, ".aws", name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, variable := range variables {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

func TestAccounts(t *testing.T) {
	const config = `
[default]
region = eu-west-1
[profile other]
endpoint_url = https://other.example/
aws_access_key_id = overridden
[profile role]
role_arn = arn
[profile sections]
services = elsewhere
`
	const credentials = `
[default]
aws_access_key_id = D
aws_secret_access_key = hush
[other]
AWS_ACCESS_KEY_ID=O ; a comment
aws_secret_access_key=hush#1
[other.half]
aws_secret_access_key = hush
[sections]
aws_access_key_id = S
aws_secret_access_key = hush
`
	const keys = "AWS_ACCESS_KEY_ID=E AWS_SECRET_ACCESS_KEY=hush "
	for _, c := range []struct{ url, variables, want string }{
		{"s3://name", "", "D hush https://name.s3.eu-west-1.amazonaws.com/k"},
		{"s3://na.me?region=cn-north-1", keys, "E hush https://s3.cn-north-1.amazonaws.com.cn/na.me/k"},
		{"s3://name", keys + "AWS_ENDPOINT_URL=http://e.example", "E hush http://e.example/name/k"},
		{"s3://name", "AWS_PROFILE=other", "O hush#1 https://other.example/name/k"},
		{"s3://name?profile=other", keys + "AWS_ENDPOINT_URL=http://e.example", "O hush#1 https://other.example/name/k"},
		{"https://u.example/name?profile=other", "", "O hush#1 https://u.example/name/k"},
		{"s3://name?profile=absent", keys, `no profile "absent"`},
		{"s3://name?profile=other.half", "", "need a key id and a secret key"},
		{"s3://name?profile=role", "", "from a role"},
		{"s3://name?profile=sections", "", "services section"},
		{"s3://name", "AWS_SECRET_ACCESS_KEY=hush", "need a key id and a secret key"},
		{"s3://name", keys + "AWS_SESSION_TOKEN=hush\x7f", "one line of ASCII"},
		{"s3://name", "AWS_SHARED_CREDENTIALS_FILE=/absent", "there are no credentials"},
		{"s3://name", "AWS_REGION=hush.example/", "region"},
		{"s3://name", "AWS_ENDPOINT_URL_S3=http://id:hush@e.example", "endpoint"},
	} {
		setAWS(t, config, credentials, strings.Fields(c.variables)...)
		a, _ := ParseAddress(c.url)
		found, err := findAccount(a)
		if got := found.keys.AccessKeyID + " " + found.keys.SecretAccessKey + " " + found.url(a.bucket, "k"); err == nil && got != c.want {
			t.Errorf("%s with %s: got %s, want %s", c.url, c.variables, got, c.want)
		} else if err != nil && (!strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hush")) {
			t.Errorf("%s with %s: got %v, want %s", c.url, c.variables, err, c.want)
		}
	}

	setAWS(t, "", "[default]\nhush\n")
	if _, err := findAccount(Address{}); err == nil || strings.Contains(err.Error(), "hush") {
		t.Errorf("a malformed file gives %v", err)
	}
}

func TestARefusalHasTheKeysReadAgain(t *testing.T) {
	setAWS(t, "", "[default]\naws_access_key_id=old\naws_secret_access_key=a")
	c, err := newClient(Address{})
	if err != nil {
		t.Fatal(err)
	}
	setAWS(t, "", "[default]\naws_access_key_id=new\naws_secret_access_key=b")
	for status, want := range map[int]string{400: "new", 403: "new", 503: "old"} {
		if got := c.correct(c.terms, answer{status: status}, problem{}).keys.AccessKeyID; got != want {
			t.Errorf("after %d the key is the %s one", status, got)
		}
	}
}
