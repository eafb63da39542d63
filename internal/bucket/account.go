package bucket

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"gopkg.in/ini.v1"
)

// account is what the AWS variables and shared files say about a bucket. Nothing
// else is asked: no metadata service, and no other program.
type account struct {
	keys     aws.Credentials
	source   string // of the keys, for errors
	region   string
	endpoint string // empty for Amazon's own
	caBundle string // a file; empty for the system's authorities
}

// findAccount takes what the variables say, and the rest from the usual profile.
// But a profile that the address names stands alone: the variables are then
// likely to be another provider's.
func findAccount(a Address) (account, error) {
	env := os.Getenv
	if a.profile != "" {
		env = func(string) string { return "" }
	}
	name := cmp.Or(a.profile, env("AWS_PROFILE"), env("AWS_DEFAULT_PROFILE"), "default")
	profile, err := readProfile(name)
	if err != nil {
		return account{}, err
	}
	found := account{
		keys:     aws.Credentials{AccessKeyID: env("AWS_ACCESS_KEY_ID"), SecretAccessKey: env("AWS_SECRET_ACCESS_KEY"), SessionToken: env("AWS_SESSION_TOKEN")},
		source:   "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
		region:   cmp.Or(a.region, env("AWS_REGION"), env("AWS_DEFAULT_REGION"), profile["region"], "us-east-1"),
		endpoint: a.endpoint,
		caBundle: cmp.Or(env("AWS_CA_BUNDLE"), profile["ca_bundle"]),
	}
	if found.keys.AccessKeyID+found.keys.SecretAccessKey == "" {
		found.keys = aws.Credentials{AccessKeyID: profile["aws_access_key_id"], SecretAccessKey: profile["aws_secret_access_key"], SessionToken: profile["aws_session_token"]}
		found.source = fmt.Sprintf("the profile %q", name)
		switch {
		case profile["role_arn"] != "" || !found.keys.HasKeys() && profile["sso_session"]+profile["sso_start_url"]+profile["credential_process"] != "":
			return account{}, fmt.Errorf("%s gets its keys from a role, a sign-on or a program, which FluidFS does not ask: give it a profile with aws_access_key_id and aws_secret_access_key", found.source)
		case len(profile) == 0 && name != "default":
			return account{}, fmt.Errorf("there is no profile %q in the AWS credentials file or config file: add it, or name another", name)
		case found.keys.AccessKeyID+found.keys.SecretAccessKey == "" && name == "default" && a.profile == "":
			return account{}, errors.New("there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or end the URL with ?profile=NAME")
		}
	}
	unfit := func(r rune) bool { return r < ' ' || r > '~' }
	if k := found.keys; !k.HasKeys() || strings.ContainsFunc(k.AccessKeyID+k.SecretAccessKey+k.SessionToken, unfit) {
		return account{}, fmt.Errorf("the credentials in %s need a key id and a secret key, each one line of ASCII", found.source)
	}
	if !regionPattern.MatchString(found.region) {
		return account{}, errors.New("the region in the AWS variables or the profile is malformed: correct it, or end the URL with ?region=NAME")
	}
	if found.endpoint == "" {
		found.endpoint, err = configuredEndpoint(env, profile)
	}
	return found, err
}

// configuredEndpoint says where s3:// leads. What it cannot follow is an error,
// or requests that were meant for another provider would go to Amazon.
func configuredEndpoint(env func(string) string, profile map[string]string) (string, error) {
	const remedy = "write the bucket as https://HOST/BUCKET/PREFIX"
	given := cmp.Or(env("AWS_ENDPOINT_URL_S3"), env("AWS_ENDPOINT_URL"))
	if given == "" && profile["services"] != "" {
		return "", errors.New("the profile has a services section, which FluidFS does not read: " + remedy)
	}
	if given = cmp.Or(given, profile["endpoint_url"]); given == "" {
		return "", nil
	}
	u, err := url.Parse(given)
	if err != nil || endpointOf(u) == "" || u.User != nil || strings.Trim(u.Path, "/") != "" {
		return "", errors.New("the endpoint in the AWS variables or the profile is not just a scheme and a host: correct it, or " + remedy)
	}
	return endpointOf(u), nil
}

// authorities returns who may vouch for the store: nil for those that the system trusts.
func (a account) authorities() (*x509.CertPool, error) {
	if a.caBundle == "" {
		return nil, nil
	}
	roots := x509.NewCertPool()
	data, err := os.ReadFile(a.caBundle)
	if err == nil && !roots.AppendCertsFromPEM(data) {
		err = fmt.Errorf("%q has no certificate in PEM", a.caBundle)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: correct AWS_CA_BUNDLE, or the profile's ca_bundle", err)
	}
	return roots, nil
}

// readProfile returns a profile's settings from both shared files.
func readProfile(name string) (map[string]string, error) {
	settings := map[string]string{}
	for _, file := range []struct {
		variable, base string
		sections       []string
	}{
		{"AWS_CONFIG_FILE", "config", []string{name, "profile " + name}},
		{"AWS_SHARED_CREDENTIALS_FILE", "credentials", []string{name}},
	} {
		path := os.Getenv(file.variable)
		if home, err := os.UserHomeDir(); path == "" && err == nil {
			path = filepath.Join(home, ".aws", file.base)
		}
		data, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		parsed, err := ini.LoadSources(ini.LoadOptions{InsensitiveKeys: true, SpaceBeforeInlineComment: true, IgnoreContinuation: true}, data)
		if err != nil { // which quotes the line
			return nil, fmt.Errorf("%q has a line that is neither [a section] nor name = value: correct it", path)
		}
		for _, title := range file.sections {
			if section, err := parsed.GetSection(title); err == nil {
				for _, key := range section.Keys() {
					settings[key.Name()] = key.Value()
				}
			}
		}
	}
	return settings, nil
}
