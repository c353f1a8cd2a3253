import js from '@eslint/js';
import globals from 'globals';

const MARKUP = ['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({
  property,
  message: 'Names come from strangers. Use textContent.',
}));

export default [
  { ignores: ['target/'] },
  js.configs.recommended,
  {
    rules: {
      eqeqeq: 'error',
      'no-shadow': 'error',
      'no-var': 'error',
      'prefer-const': 'error',
      'no-restricted-properties': ['error', ...MARKUP],
    },
  },
  { files: ['crates/trestle/{web,console}/*.js'], languageOptions: { globals: globals.browser } },
  {
    // Other sites import the client, so it knows nothing of the page around it.
    files: ['crates/trestle/web/*client*.js'],
    rules: { 'no-restricted-globals': ['error', 'document', 'window', 'location', 'localStorage'] },
  },
  { files: ['examples/sip/*.js'], languageOptions: { globals: globals.node } },
  {
    // Tests run in Node and hand functions to the browser.
    files: ['tests/browser/**'],
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
  },
];
